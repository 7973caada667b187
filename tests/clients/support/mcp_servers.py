"""The MCP servers in `servers/`, as child processes."""

import os
import sys

from support.process import NODE_MODULES, SUITE, TOOLS, Process, installed, node


class Server(Process):
    def __init__(self, *command, env=None):
        super().__init__(*command, env=env)
        self.port = self.wait_until_listening()["port"]
        self.url = f"http://127.0.0.1:{self.port}"


def python_server(script, port=0):
    return Server(sys.executable, SUITE / "servers" / script, str(port))


def mcp1_server(port=0):
    python = installed(TOOLS / "python-mcp1/bin/python")
    return Server(python, SUITE / "servers/mcp1_server.py", str(port))


def everything_server():
    script = installed(NODE_MODULES / "@modelcontextprotocol/server-everything/dist/index.js")
    loopback = SUITE / "servers/loopback.cjs"
    env = {**os.environ, "PORT": "0"}
    return Server(node(), "--require", loopback, script, "streamableHttp", env=env)


class RestartableServer:
    """The server that the MCP tests share, since it takes a second to start."""

    def __init__(self):
        self.process = python_server("mcp_server.py")
        self.url = self.process.url

    def ensure_running(self):
        if not self.process.running:
            self.process = python_server("mcp_server.py", self.process.port)
