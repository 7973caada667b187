"""An MCP server on the official SDK, with a path for each transport and tools that misbehave."""

from contextlib import AsyncExitStack, asynccontextmanager
from typing import Annotated

import anyio
from mcp import MCPError, types
from mcp.server.mcpserver import Context, Elicit, MCPServer, Resolve, Sample
from mcp.server.streamable_http import EventMessage, EventStore
from pydantic import BaseModel
from starlette.applications import Starlette
from starlette.routing import Mount

from tests.support.programs.reports import report
from tests.support.programs.servers.hosting import serve, with_reports


def echo(text: str) -> str:
    report(echoed=text[:100])
    return text


def flaky(tag: str, fail: bool) -> str:
    report(started=tag)
    if fail:
        raise MCPError(types.INTERNAL_ERROR, "the database is away")
    return "fine"


def crash() -> str:
    raise ValueError("the SDK reports this as an isError result")


async def hang(ctx: Context, tag: str) -> str:
    report(started=tag)
    try:
        await ctx.report_progress(0)
        await anyio.sleep_forever()
    finally:
        report(cancelled=tag)


async def count(ctx: Context, steps: int) -> str:
    for step in range(steps):
        await ctx.report_progress(step, steps)
        await anyio.sleep(0.1)
    return "counted"


async def cut(ctx: Context, how: str) -> str:
    """`with_cuts` breaks the response that carries this result."""
    await ctx.report_progress(0)
    return f"<cut {how}>"


class Reply(BaseModel):
    answer: str


def question(think: float) -> Elicit[Reply]:
    return Elicit(str(think), Reply)


def prompt(think: float) -> Sample:
    content = types.TextContent(type="text", text=str(think))
    return Sample([types.SamplingMessage(role="user", content=content)], max_tokens=10)


def ask_user(think: float, reply: Annotated[Reply, Resolve(question)]) -> str:
    return reply.answer


def ask_model(think: float, reply: Annotated[types.CreateMessageResult, Resolve(prompt)]) -> str:
    return reply.content.text


async def ask_then_hang(think: float, reply: Annotated[Reply, Resolve(question)]) -> str:
    await anyio.sleep_forever()


async def announce(ctx: Context) -> str:
    """The notification belongs to no request, so it travels on the listening stream."""
    await ctx.session.send_tool_list_changed()
    return "announced"


async def detach(ctx: Context) -> str:
    await ctx.close_sse_stream()
    await anyio.sleep(0.1)
    return "resumed"


TOOLS = (echo, flaky, crash, hang, count, cut, ask_user, ask_model, ask_then_hang, announce, detach)


class MemoryEventStore(EventStore):
    def __init__(self):
        self._events = []

    async def store_event(self, stream_id, message):
        self._events.append((stream_id, message))
        return str(len(self._events))

    async def replay_events_after(self, last_event_id, send_callback):
        seen = int(last_event_id)
        wanted = self._events[seen - 1][0]
        report(message="resumed")
        for number, (stream_id, message) in enumerate(self._events[seen:], seen + 1):
            if stream_id == wanted and message is not None:
                await send_callback(EventMessage(message, str(number)))
        return wanted


def with_cuts(app):
    async def cutting_app(scope, receive, send):
        async def cutting_send(message):
            body = message.get("body", b"")
            if b"<cut " not in body:
                return await send(message)
            kept = b"" if b"<cut before_event>" in body else body[: len(body) // 2]
            # Uvicorn drops the connection when an app leaves its response unfinished.
            await send({**message, "body": kept, "more_body": True})
            if b"<cut connection>" not in body:
                await send({**message, "body": b"", "more_body": False})
            response.cancel()
            await anyio.sleep_forever()

        with anyio.CancelScope() as response:
            await app(scope, receive, cutting_send)

    return cutting_app


def new_server():
    server = MCPServer("misbehaving", log_level="CRITICAL")
    for tool in TOOLS:
        server.add_tool(tool)
    return server


APPS = {
    "/stream": new_server().streamable_http_app(),
    "/json": new_server().streamable_http_app(json_response=True, json_cancel_on_disconnect=True),
    "/stateless": new_server().streamable_http_app(stateless_http=True),
    "/resumable": new_server().streamable_http_app(
        event_store=MemoryEventStore(), retry_interval=50
    ),
    "/2024": new_server().sse_app(),
}


@asynccontextmanager
async def lifespan(_app):
    async with AsyncExitStack() as stack:
        for app in APPS.values():
            await stack.enter_async_context(app.router.lifespan_context(app))
        yield


routes = [Mount(*entry) for entry in APPS.items()]
serve(with_reports(with_cuts(Starlette(routes=routes, lifespan=lifespan))))
