"""A real Redis, and as much of a client as it takes to look into it."""

import socket
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from tests.support.commands import Argument
from tests.support.environment import bare_environment
from tests.support.paths import on_path
from tests.support.ports import HOST, hold_port
from tests.support.process import Process
from tests.support.waiting import PATIENCE


class RedisProcess(Process):
    """It saves nothing. `wrapper` is a command to run it under."""

    def __init__(self, folder: Path, *options: str, wrapper: Sequence[Argument] = ()) -> None:
        command = (on_path("redis-server"), *options, "--save", "", "--dir", str(folder))
        super().__init__(*wrapper, *command, env=bare_environment())
        with self.starting():
            self.wait_for_text("Ready to accept connections")


class Redis:
    """Keeps one loopback port, before it starts and while it is away."""

    def __init__(self, folder: Path, cleanup: ExitStack) -> None:
        self._folder = folder
        self.process: RedisProcess | None = None
        self.port = hold_port(cleanup, reusable=True)
        cleanup.callback(self._stop)

    def start(self) -> Self:
        self.process = RedisProcess(self._folder, "--bind", HOST, "--port", str(self.port))
        return self

    def _stop(self) -> None:
        if self.process:
            self.process.kill()

    def connect(self) -> socket.socket:
        return socket.create_connection(("127.0.0.1", self.port), timeout=PATIENCE)

    def ask(self, command: str) -> Any:
        """Only for commands that answer with a number or one string."""
        with self.connect() as connection, connection.makefile("rb") as replies:
            connection.sendall(f"{command}\r\n".encode())
            head = replies.readline()
            if head[:1] == b"+":
                return head[1:].decode().strip()
            assert head[:1] in b":$", head
            number = int(head[1:])
            return number if head[:1] == b":" else replies.read(max(number, 0)).decode()

    def info(self, section: str) -> dict[str, str]:
        lines = self.ask(f"INFO {section}").splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def usage(self) -> Counter[str]:
        """Totals so far: `COMMAND.calls`, `COMMAND.usec`, the process's `cpu` in µs, `seconds`."""
        cpu = self.info("cpu")
        spent = float(cpu["used_cpu_sys"]) + float(cpu["used_cpu_user"])
        usage = {"cpu": spent * 1e6, "seconds": time.monotonic()}
        for command, fields in self.info("commandstats").items():
            for name, value in (field.split("=") for field in fields.split(",")):
                if name in ("calls", "usec"):
                    usage[f"{command.removeprefix('cmdstat_')}.{name}"] = int(value)
        return Counter(usage)
