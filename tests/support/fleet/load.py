"""Callers that keep a fleet's pods busy."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http.client import HTTPConnection

from tests.support.fleet.pod import Pod
from tests.support.http import Response, exchange
from tests.support.waiting import wait_until

Send = Callable[[HTTPConnection, str], Response]


def statuses(pods: Sequence[Pod], path: str, each: int) -> Counter[int]:
    """All the pods are called at once, `each` times."""

    def work(pod: Pod) -> Counter[int]:
        with pod.connect() as connection:
            return Counter(exchange(connection, path).status for _ in range(each))

    with ThreadPoolExecutor(len(pods)) as pool:
        return sum(pool.map(work, pods), Counter())


@dataclass
class Call:
    pod: Pod
    sent: float
    answered: float
    status: int | str


class Load:
    """One caller for each entry of `pods`, which rests for `pause` seconds between calls."""

    def __init__(self, pods: Sequence[Pod], path: str, pause: float, send: Send) -> None:
        self._send = send
        self._ending = threading.Event()
        self._logs: list[list[Call]] = [[] for _ in pods]
        self._callers = [
            threading.Thread(target=self._work, args=[pod, path, pause, log], daemon=True)
            for pod, log in zip(pods, self._logs, strict=True)
        ]
        for caller in self._callers:
            caller.start()

    def _work(self, pod: Pod, path: str, pause: float, log: list[Call]) -> None:
        with pod.connect() as connection:
            while not self._ending.wait(pause):
                sent = time.monotonic()
                status: int | str
                try:
                    status = self._send(connection, path).status
                except Exception as error:
                    status = repr(error)
                    connection.close()
                log.append(Call(pod, sent, time.monotonic(), status))

    def calls(self) -> list[Call]:
        return [call for log in self._logs for call in log]

    def advance(self, calls: int, held: Callable[[], int] = lambda: 0) -> None:
        """Waits for this many more calls by each caller, but for those that are `held`."""
        goals = [(log, len(log) + calls) for log in self._logs]
        wait_until(lambda: sum(len(log) < goal for log, goal in goals) <= held(), "more calls")

    def stop(self) -> None:
        self._ending.set()

    def ended(self) -> bool:
        return not any(caller.is_alive() for caller in self._callers)
