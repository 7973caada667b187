"""Envoy and Fuseline, each on a free loopback port, with scaled-down or built-in settings."""

import json
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory

from .workload import EJECTION, LLM, PROXY_TIMEOUT, THRESHOLD

FUSELINE = os.environ.get("FUSELINE_BIN") or str(
    Path(__file__).resolve().parents[2] / "target/release/fuseline"
)
ENVOY = "envoy"
FILTERS = "type.googleapis.com/envoy.extensions.filters"
STARTUP_TIMEOUT = 20.0

Json = dict[str, object]


@dataclass(frozen=True)
class Timeouts:
    connect: float
    tool: float
    model: float


SCALED_DOWN = Timeouts(PROXY_TIMEOUT, PROXY_TIMEOUT, PROXY_TIMEOUT)
# Fuseline's own, given to Envoy so that neither cuts a call that the other would wait for.
BUILT_IN = Timeouts(connect=5, tool=60, model=600)


def built_in_config(ports: dict[str, int]) -> Json:
    return {
        "listen": {"proxy": "127.0.0.1:0", "admin": "127.0.0.1:0"},
        "upstreams": {name: {"url": f"http://127.0.0.1:{port}"} for name, port in ports.items()},
    }


def scaled_down_config(ports: dict[str, int]) -> Json:
    return built_in_config(ports) | {
        "workers": 1,
        "defaults": {
            "timeouts": {"connect": PROXY_TIMEOUT, "request": PROXY_TIMEOUT},
            "breaker": {
                "failure_threshold": THRESHOLD,
                "recovery_timeout": EJECTION,
                "backoff_multiplier": 1,
            },
        },
    }


def loopback(port: int) -> Json:
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def envoy_cluster(name: str, port: int, timeouts: Timeouts) -> Json:
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": loopback(port)}}]}]
    return {
        "name": name,
        "connect_timeout": f"{timeouts.connect}s",
        "load_assignment": {"cluster_name": name, "endpoints": endpoints},
        "common_lb_config": {
            # In panic Envoy would keep calling a cluster's only host after ejecting it.
            "healthy_panic_threshold": {"value": 0},
            # By default an ejection can take a second to reach the worker: half of one here.
            "update_merge_window": "0s",
        },
        "outlier_detection": {
            # Resets and timeouts count as 5xx too.
            "consecutive_5xx": THRESHOLD,
            "base_ejection_time": f"{EJECTION}s",
            "max_ejection_time": f"{EJECTION}s",
            "max_ejection_percent": 100,
            # Hosts return only at a sweep, so rare sweeps would lengthen each ejection.
            "interval": "0.05s",
        },
    }


def envoy_route(name: str, timeouts: Timeouts) -> Json:
    timeout = f"{timeouts.model if name == LLM else timeouts.tool}s"
    action: Json = {"cluster": name, "timeout": timeout}
    if name == LLM:
        # Like Fuseline's deadlines, these spare a stream that keeps delivering.
        per_try = {"num_retries": 0, "per_try_timeout": timeout, "per_try_idle_timeout": timeout}
        action |= {"timeout": "0s", "retry_policy": per_try}
    return {"match": {"prefix": f"/{name}/"}, "route": action}


def envoy_config(ports: dict[str, int], timeouts: Timeouts) -> Json:
    routes = [envoy_route(name, timeouts) for name in ports]
    router = {"@type": f"{FILTERS}.http.router.v3.Router"}
    manager = {
        "@type": f"{FILTERS}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "outage",
        # The client reads until the close, so a delayed one would count as waiting.
        "delayed_close_timeout": "0s",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [{"name": "router", "typed_config": router}],
    }
    chain = {"filters": [{"name": "http", "typed_config": manager}]}
    return {
        "admin": {"address": loopback(0)},
        "static_resources": {
            "listeners": [{"name": "outage", "address": loopback(0), "filter_chains": [chain]}],
            "clusters": [envoy_cluster(name, port, timeouts) for name, port in ports.items()],
        },
    }


@contextmanager
def running(command: list[str], config: Json, ready: str) -> Iterator[str]:
    """Runs the command with the config's path appended. Yields its log once that shows `ready`."""
    with TemporaryDirectory() as folder:
        file, log = Path(folder, "config.json"), Path(folder, "log")
        file.write_text(json.dumps(config))
        # A stray FUSELINE_* or TOOL_* variable would change the settings under comparison.
        env = {k: v for k, v in os.environ.items() if not k.startswith(("FUSELINE_", "TOOL_"))}
        with log.open("w") as output:
            process = subprocess.Popen([*command, file], stdout=output, stderr=output, env=env)
        try:
            deadline = time.monotonic() + STARTUP_TIMEOUT
            while not re.search(ready, text := log.read_text()):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"{command[0]} did not start:\n{text[-2000:]}")
                time.sleep(0.02)
            yield text
            if process.poll() is not None:
                raise RuntimeError(f"{command[0]} exited early:\n{log.read_text()[-2000:]}")
        finally:
            process.kill()
            process.wait()


@contextmanager
def fuseline(config: Json) -> Iterator[int]:
    command = [FUSELINE, "run", "--log-format", "json", "--config"]
    listening = r'"proxy": ?"127\.0\.0\.1:(\d+)"'
    with running(command, config, listening) as log:
        yield int(re.findall(listening, log)[0])


@contextmanager
def envoy(config: Json) -> Iterator[int]:
    command = [ENVOY, "--concurrency", "1", "--disable-hot-restart", "--config-path"]
    with running(command, config, "starting main dispatch loop") as log:
        address = re.findall(r"admin address: (\S+)", log)[0]
        with closing(HTTPConnection(address, timeout=STARTUP_TIMEOUT)) as admin:
            admin.request("GET", "/listeners")
            listener = admin.getresponse().read()
        yield int(listener.rpartition(b":")[2])


def envoy_version() -> str:
    banner = subprocess.check_output([ENVOY, "--version"], text=True)
    return banner.rpartition("version:")[2].split("/")[1]
