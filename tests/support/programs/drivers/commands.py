"""The command loop of the Python drivers. `support/mcp/clients.py` is its other end."""

import asyncio
import json
import sys

from anyio import ClosedResourceError
from mcp import types

from tests.support.programs.reports import report


def plain(model):
    return model.model_dump(mode="json", by_alias=True, exclude_none=True)


async def answer_as_user(_context, params):
    """The question says how many seconds to think it over."""
    await asyncio.sleep(float(params.message))
    return types.ElicitResult(action="accept", content={"answer": "from the user"})


async def answer_as_model(_context, params):
    await asyncio.sleep(float(params.messages[0].content.text))
    content = types.TextContent(type="text", text="from the model")
    return types.CreateMessageResult(role="assistant", content=content, model="stand-in")


async def next_command():
    line = await asyncio.to_thread(sys.stdin.readline)
    if not line:
        sys.exit()
    return json.loads(line)


async def call(client, error_type, command):
    async def on_progress(progress, _total, _message):
        report(progress_of=command["id"], progress=progress)

    try:
        result = await client.call_tool(
            command["tool"], command["arguments"], progress_callback=on_progress
        )
        report(done=command["id"], result=plain(result))
    except error_type as error:
        report(done=command["id"], error=plain(error.error))
    except Exception as error:
        report(done=command["id"], other=repr(error))


async def serve_connection(connect, error_type, opening):
    async def on_message(message):
        if method := getattr(getattr(message, "root", message), "method", None):
            report(notified=opening["id"], method=method)

    handlers = {
        "elicitation_callback": answer_as_user,
        "sampling_callback": answer_as_model,
        "message_handler": on_message,
    }
    calls = {}
    command = opening
    try:
        async with connect(opening["url"], opening["transport"], handlers) as (client, revision):
            report(done=opening["id"], result=revision)
            while (command := await next_command())["op"] != "close":
                if command["op"] == "call":
                    calls[command["id"]] = asyncio.create_task(call(client, error_type, command))
                else:
                    calls[command["call"]].cancel()
                    report(done=command["id"])
    except* ClosedResourceError:
        # Python 1.x raises if a JSON answer comes while it closes, with or without a proxy.
        if not command.get("answers_due"):
            raise
    report(done=command["id"])


async def serve(connect, error_type):
    """An exception that escapes the SDK ends the process, as it would end an application."""
    while True:
        await serve_connection(connect, error_type, await next_command())
