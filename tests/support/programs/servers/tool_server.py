"""An MCP server that answers to a public host name, on port 443 of the given address."""

import socket
import sys

import uvicorn
from mcp import MCPError, types
from mcp.server.mcpserver import MCPServer

from tests.support.programs.reports import report

address, certificate, key = sys.argv[1:]
server = MCPServer("tools", log_level="CRITICAL")


@server.tool()
def echo(text: str) -> str:
    report(ran="echo")
    return text


@server.tool()
def broken() -> str:
    report(ran="broken")
    raise MCPError(types.INTERNAL_ERROR, "the database is away")


family = socket.AF_INET6 if ":" in address else socket.AF_INET
listener = socket.create_server((address, 443), family=family)
report(message="listening")
app = server.streamable_http_app(host=address)
config = uvicorn.Config(app, log_level="warning", ssl_certfile=certificate, ssl_keyfile=key)
uvicorn.Server(config).run([listener])
