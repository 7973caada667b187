"""Drives Python `mcp` 2.x."""

import asyncio
from contextlib import asynccontextmanager

from mcp import Client, MCPError
from mcp.client.sse import sse_client

from tests.support.programs.drivers.commands import serve


@asynccontextmanager
async def connect(url, transport, handlers):
    server = sse_client(url) if transport == "2024" else url
    mode = "auto" if transport.startswith("2026") else "legacy"
    async with Client(server, mode=mode, **handlers) as client:
        yield client, client.protocol_version


asyncio.run(serve(connect, MCPError))
