"""The MCP servers of `programs`, as child processes."""

import os
import sys

from tests.support.commands import Argument, Variables
from tests.support.paths import PROGRAMS, installed, on_path
from tests.support.process import Process, python_program


class Server(Process):
    def __init__(self, *command: Argument, env: Variables | None = None) -> None:
        super().__init__(*command, env=env)
        self.port: int = self.wait_until_listening()["port"]
        self.url = f"http://127.0.0.1:{self.port}"


def python_server(name: str, port: int = 0, python: Argument = sys.executable) -> Server:
    return Server(*python_program(f"servers.{name}", python), str(port))


def mcp1_server(port: int = 0) -> Server:
    return python_server("mcp1_server", port, installed("python-mcp1", "bin/python"))


def everything_server() -> Server:
    package = "node_modules/@modelcontextprotocol/server-everything"
    script = installed("node-clients", f"{package}/dist/index.js")
    loopback = PROGRAMS / "servers/loopback.cjs"
    env = {**os.environ, "PORT": "0"}
    return Server(on_path("node"), "--require", loopback, script, "streamableHttp", env=env)


class RestartableServer:
    """The server that the MCP tests share, since it takes a second to start."""

    def __init__(self) -> None:
        self.process = python_server("mcp_server")
        self.url = self.process.url

    def ensure_running(self) -> None:
        if not self.process.running:
            self.process = python_server("mcp_server", self.process.port)

    def close(self) -> None:
        self.process.kill()
