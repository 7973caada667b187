"""Drives Python `mcp` 1.x."""

import asyncio
from contextlib import asynccontextmanager

from mcp import ClientSession, McpError
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client

from tests.support.programs.drivers.commands import serve


@asynccontextmanager
async def connect(url, transport, handlers):
    open_streams = sse_client if transport == "2024" else streamable_http_client
    async with open_streams(url) as streams, ClientSession(*streams[:2], **handlers) as client:
        yield client, (await client.initialize()).protocolVersion


asyncio.run(serve(connect, McpError))
