"""Remote control of the MCP SDKs, which cannot share a process.

Each driver in `programs/drivers/` reads commands (connect, call, cancel, close) as JSON lines and
answers each with a `done` line, so one test body serves every SDK.
"""

import itertools
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pytest

from tests.support.documents import Json
from tests.support.paths import PROGRAMS, installed, on_path
from tests.support.process import Process, python_program

SDKS = ("py1", "py2", "ts1", "ts2")


@dataclass(frozen=True)
class Setup:
    sdk: str
    transport: str

    @property
    def modern(self) -> bool:
        return self.transport.startswith("2026")

    @property
    def path(self) -> str:
        """Where `programs/servers/mcp_server.py` serves this transport."""
        paths = {"2024": "/2024/sse", "2026": "/stream/mcp", "2026-json": "/json/mcp"}
        return paths.get(self.transport, f"/{self.transport}/mcp")


def each_setup(*transports: str, sdks: Sequence[str] = SDKS) -> pytest.MarkDecorator:
    """Runs a test with each of these transports in each SDK that speaks it."""
    setups = [Setup(sdk, transport) for transport in transports for sdk in sdks]
    setups = [setup for setup in setups if not setup.modern or setup.sdk.endswith("2")]
    return pytest.mark.parametrize("setup", setups, ids=lambda s: f"{s.sdk}-{s.transport}")


def start_driver(sdk: str) -> Process:
    if sdk.startswith("ts"):
        env = {**os.environ, "NODE_PATH": str(installed("node-clients", "node_modules"))}
        return Process(on_path("node"), PROGRAMS / "drivers/typescript.cjs", sdk, env=env)
    python = installed("python-mcp1", "bin/python") if sdk == "py1" else sys.executable
    return Process(*python_program(f"drivers.{sdk}", python))


class Outcome:
    """How a command ended: with a result, the SDK's own JSON-RPC error type, or anything else."""

    def __init__(self, record: Json) -> None:
        self._record = record

    def _expect(self, kind: str) -> Any:
        assert kind in self._record, f"expected {kind}, got {self._record}"
        return self._record[kind]

    @property
    def failed(self) -> bool:
        return "result" not in self._record

    @property
    def result(self) -> Any:
        return self._expect("result")

    @property
    def error(self) -> Any:
        return self._expect("error")

    @property
    def text(self) -> Any:
        assert not self.result.get("isError"), self.result
        return self.result["content"][0]["text"]


class McpClient:
    _ids = itertools.count()

    def __init__(self, driver: Process, setup: Setup, url: str) -> None:
        self._driver = driver
        self._setup = setup
        self._url = url
        self._connection: int | None = None
        self.revision: str | None = None

    def _send(self, op: str, **fields: object) -> int:
        command = next(self._ids)
        self._driver.send(id=command, op=op, **fields)
        return command

    def finish(self, command: int) -> Outcome:
        return Outcome(self._driver.wait_for(done=command))

    def connect(self) -> None:
        self._connection = self._send("connect", url=self._url, transport=self._setup.transport)
        self.revision = self.finish(self._connection).result

    def close(self, answers_due: bool = False) -> None:
        if self._connection is not None:
            self._connection = None
            self.finish(self._send("close", answers_due=answers_due))

    def reconnect(self) -> None:
        self.close()
        self.connect()

    def start(self, tool: str, **arguments: object) -> int:
        return self._send("call", tool=tool, arguments=arguments)

    def call(self, tool: str, **arguments: object) -> Outcome:
        return self.finish(self.start(tool, **arguments))

    def cancel(self, call: int) -> None:
        self.finish(self._send("cancel", call=call))

    def progress(self, call: int) -> list[float]:
        return [record["progress"] for record in self._driver.records(progress_of=call)]

    def wait_for_progress(self, call: int) -> None:
        self._driver.wait_for(progress_of=call)

    def notifications(self) -> list[str]:
        return [record["method"] for record in self._driver.records(notified=self._connection)]

    def assert_usable(self) -> None:
        assert self.call("echo", text="still here").text == "still here"
