"""A real Envoy that routes plain calls as a mesh does, and CONNECT as an egress gateway does."""

import json
import shutil
from urllib.request import urlopen

from support.process import PATIENCE, TOOLS, Process, wait_until

EXTENSIONS = "type.googleapis.com/envoy.extensions.filters"


def loopback(port):
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def cluster(name, port):
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": loopback(port)}}]}]
    return {"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}}


def bootstrap(ports):
    connect = [{"upgrade_type": "CONNECT", "connect_config": {}}]
    routes = [
        {
            "match": {"connect_matcher": {}},
            "route": {"cluster": "tunnel", "upgrade_configs": connect},
        },
        {"match": {"prefix": "/"}, "route": {"cluster": "plain"}},
    ]
    router = {"@type": f"{EXTENSIONS}.http.router.v3.Router"}
    manager = {
        "@type": f"{EXTENSIONS}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "egress",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [{"name": "router", "typed_config": router}],
    }
    chain = {"filters": [{"name": "http", "typed_config": manager}]}
    return {
        "admin": {"address": loopback(0)},
        "static_resources": {
            "listeners": [{"name": "egress", "address": loopback(0), "filter_chains": [chain]}],
            "clusters": [cluster(name, port) for name, port in ports.items()],
        },
    }


class Envoy(Process):
    def __init__(self, folder, plain, tunnel):
        binary = shutil.which("envoy", path=TOOLS / "bin") or shutil.which("envoy")
        assert binary, "envoy is missing: run scripts/tool envoy"
        config, self._admin = folder / "envoy.json", folder / "envoy-admin"
        config.write_text(json.dumps(bootstrap({"plain": plain, "tunnel": tunnel})))
        flags = ["--concurrency", "1", "--disable-hot-restart", "--admin-address-path", self._admin]
        super().__init__(binary, "--config-path", config, *flags)

    def _get(self, path):
        with urlopen(f"http://{self._admin.read_text()}{path}", timeout=PATIENCE) as response:
            return response.read().decode()

    def wait_for_port(self):
        def started():
            assert self.running, self.tail()
            return "starting main dispatch loop" in self.output()

        wait_until(started, "Envoy to start")
        return int(self._get("/listeners").rpartition(":")[2])

    def requests(self, cluster):
        return int(self._get(f"/stats?filter=^cluster.{cluster}.upstream_rq_total$").split()[-1])
