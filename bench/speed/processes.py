"""Child processes, each pinned to a core, and what /proc says about them."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.http import get_text
from tests.support.ports import HOST
from tests.support.process import memory_of


class BenchError(Exception):
    """The run did not measure what it meant to."""


def uncache(path: str) -> None:
    """Linux maps a file that was just written in larger pieces, and counts them as resident."""
    with Path(path).open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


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
        return memory_of(self.pid, field) / 2**20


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
            get_text(f"http://{HOST}:{admin_port}/ready")
    except OSError:
        return False
    return True
