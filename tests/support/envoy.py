"""A real Envoy, and the parts that each of its configurations is built from."""

import json
from collections.abc import Sequence
from pathlib import Path

from tests.support.documents import Json
from tests.support.http import get_text
from tests.support.paths import on_path
from tests.support.ports import HOST
from tests.support.process import Process


def loopback(port: int) -> Json:
    return {"socket_address": {"address": HOST, "port_value": port}}


def cluster(name: str, port: int, **settings: object) -> Json:
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": loopback(port)}}]}]
    assignment = {"cluster_name": name, "endpoints": endpoints}
    return {"name": name, "load_assignment": assignment, **settings}


def extension(name: str, message: str, **settings: object) -> Json:
    kind = f"type.googleapis.com/envoy.extensions.filters.{name}.v3.{message}"
    return {"name": f"envoy.filters.{name}", "typed_config": {"@type": kind, **settings}}


def bootstrap(
    routes: Sequence[Json],
    clusters: Sequence[Json],
    port: int = 0,
    filters: Sequence[Json] = (),
    **settings: object,
) -> Json:
    """One HTTP listener. `filters` come before its router, and `settings` are its manager's."""
    manager = extension(
        "network.http_connection_manager",
        "HttpConnectionManager",
        stat_prefix="all",
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        http_filters=[*filters, extension("http.router", "Router")],
        **settings,
    )
    listener = {"name": "all", "address": loopback(port), "filter_chains": [{"filters": [manager]}]}
    return {"static_resources": {"listeners": [listener], "clusters": clusters}}


def envoy_command(folder: Path, config: Json) -> list[str]:
    """Writes the configuration, and returns the command that runs it with one worker."""
    file = folder / "envoy.json"
    file.write_text(json.dumps(config))
    flags = ["--concurrency", "1", "--disable-hot-restart"]
    return [on_path("envoy"), "--config-path", str(file), *flags]


class Envoy(Process):
    """It gets an admin listener, which tells the port that it took and what it has carried."""

    def __init__(self, folder: Path, config: Json) -> None:
        command = envoy_command(folder, {**config, "admin": {"address": loopback(0)}})
        address_file = folder / "envoy-admin"
        super().__init__(*command, "--admin-address-path", address_file)
        with self.starting():
            self.wait_for_text("starting main dispatch loop")
            self._admin = f"http://{address_file.read_text()}"
            self.port = int(get_text(f"{self._admin}/listeners").rpartition(":")[2])

    def requests(self, cluster: str) -> int:
        stats = get_text(f"{self._admin}/stats?filter=^cluster.{cluster}.upstream_rq_total$")
        return int(stats.split()[-1])
