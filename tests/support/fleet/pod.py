"""One sidecar of a fleet."""

from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from http.client import HTTPConnection
from typing import Any

from tests.support.http import Headers, Response, exchange
from tests.support.proxy import Proxy
from tests.support.waiting import PATIENCE, wait_until

REDIS_CIRCUIT = "shared/redis"
FALLBACKS = "fuseline_rate_limit_fallback_total"


class Pod(Proxy):
    def connect(self) -> closing[HTTPConnection]:
        return closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE * 2))

    def call(self, path: str, method: str = "GET", headers: Headers | None = None) -> Response:
        with self.connect() as connection:
            return exchange(connection, path, method, headers=headers)

    def circuit(self, name: str = "up") -> Any:
        return self.health()["breakers"][name]

    def wait_for_redis(self) -> None:
        # One success is the connection, and the next is the list of circuits.
        wait_until(lambda: self.circuit(REDIS_CIRCUIT)["success_count"] > 1, "Redis")

    def tail(self) -> str:
        """Under load the last lines are all about calls, so this is the rest of the whole log."""
        return "".join(line for line in self._output if "DEBUG" not in line)

    def fallbacks(self) -> Counter[str]:
        reasons = ("circuit_open", "timeout", "error")
        return Counter({reason: int(self.metric(FALLBACKS, reason=reason)) for reason in reasons})


def wait_for_all(pods: Iterable[Pod], circuit: str, state: str) -> None:
    for pod in pods:
        pod.wait_for_circuit(circuit, state=state)
