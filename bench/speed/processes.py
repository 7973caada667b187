"""Child processes, each pinned to a core, and what /proc says about them."""

import http.client
import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

HOST = "127.0.0.1"


class BenchError(Exception):
    """The run did not measure what it meant to."""


def uncache(path: str) -> None:
    """Linux maps a file that was just written in larger pieces, and counts them as resident."""
    with Path(path).open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in held]


def get(port: int, path: str) -> str:
    connection = http.client.HTTPConnection(HOST, port, timeout=10)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        if response.status != 200:
            raise ConnectionError(f"GET {path} answered {response.status}")
        return response.read().decode()
    finally:
        connection.close()


@dataclass(frozen=True)
class Server:
    pid: int
    port: int
    admin_port: int
    start_ms: float

    def cpu_us(self) -> float:
        # schedstat counts nanoseconds, where stat counts ticks of 10 ms.
        threads = Path(f"/proc/{self.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1000

    def cpu_us_each(self, work: Callable[[], int]) -> float:
        """CPU time for each of the units that `work` says it did."""
        before = self.cpu_us()
        units = work()
        return (self.cpu_us() - before) / units

    def mib(self, field: str = "VmRSS") -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


@contextmanager
def serving(command: list[str], core: int, port: int, admin_port: int = 0) -> Iterator[Server]:
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        child = subprocess.Popen(["taskset", "-c", str(core), *command], stdout=log, stderr=log)
        try:
            while not is_ready(port, admin_port):
                if child.poll() is not None or time.perf_counter() - began > 20:
                    log.seek(0)
                    raise BenchError(f"{command[0]} did not start:\n{log.read()}")
                time.sleep(0.0005)
            yield Server(child.pid, port, admin_port, (time.perf_counter() - began) * 1000)
        finally:
            # A graceful stop would spend the run's time on draining.
            child.kill()
            child.wait()


def is_ready(port: int, admin_port: int) -> bool:
    try:
        socket.create_connection((HOST, port), timeout=1).close()
        if admin_port:
            get(admin_port, "/ready")
    except OSError:
        return False
    return True
