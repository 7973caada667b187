"""Envoy and Fuseline, each on a free loopback port, with scaled-down or built-in settings."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.commands import run
from tests.support.documents import Json
from tests.support.envoy import Envoy, bootstrap, cluster
from tests.support.paths import binary
from tests.support.proxy import FREE_PORTS, Fuseline

from .workload import EJECTION, LLM, PROXY_TIMEOUT, THRESHOLD

FUSELINE = binary("release")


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
        "listen": FREE_PORTS,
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


def envoy_cluster(name: str, port: int, timeouts: Timeouts) -> Json:
    return cluster(
        name,
        port,
        connect_timeout=f"{timeouts.connect}s",
        common_lb_config={
            # In panic Envoy would keep calling a cluster's only host after ejecting it.
            "healthy_panic_threshold": {"value": 0},
            # By default an ejection can take a second to reach the worker: half of one here.
            "update_merge_window": "0s",
        },
        outlier_detection={
            # Resets and timeouts count as 5xx too.
            "consecutive_5xx": THRESHOLD,
            "base_ejection_time": f"{EJECTION}s",
            "max_ejection_time": f"{EJECTION}s",
            "max_ejection_percent": 100,
            # Hosts return only at a sweep, so rare sweeps would lengthen each ejection.
            "interval": "0.05s",
        },
    )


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
    clusters = [envoy_cluster(name, port, timeouts) for name, port in ports.items()]
    # The client reads until the close, so a delayed one would count as waiting.
    return bootstrap(routes, clusters, delayed_close_timeout="0s")


@contextmanager
def serving(proxy: Fuseline | Envoy) -> Iterator[int]:
    """Yields its port. It must last until the end, where it is killed without a word."""
    try:
        yield proxy.port
        if not proxy.running:
            raise RuntimeError(f"{type(proxy).__name__} exited early:\n{proxy.tail()}")
    finally:
        proxy.kill()


@contextmanager
def fuseline(config: Json) -> Iterator[int]:
    with TemporaryDirectory() as folder:
        file = Path(folder, "config.json")
        file.write_text(json.dumps(config))
        with serving(Fuseline(FUSELINE, "run", "--log-format", "json", "--config", file)) as port:
            yield port


@contextmanager
def envoy(config: Json) -> Iterator[int]:
    with TemporaryDirectory() as folder, serving(Envoy(Path(folder), config)) as port:
        yield port


def envoy_version() -> str:
    banner = run("envoy", "--version")
    return banner.rpartition("version:")[2].split("/")[1]
