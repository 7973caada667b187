"""The client: makes each call at its scheduled time, whatever became of the earlier ones."""

import asyncio
import json
import time
from contextlib import closing, suppress
from dataclasses import dataclass

from .servers import ANSWER
from .workload import CLIENT_TIMEOUT, LLM, Call


@dataclass(frozen=True)
class Outcome:
    call: Call
    succeeded: bool
    waited: float


def request(call: Call, port: int) -> bytes:
    message: dict[str, object]
    if call.server == LLM:
        path = "v1/chat/completions"
        prompt = [{"role": "user", "content": "What next?"}]
        message = {"model": call.name, "messages": prompt, "stream": True, "user": str(call.number)}
    else:
        path = "mcp"
        params = {"name": call.name, "arguments": {}}
        message = {"jsonrpc": "2.0", "id": call.number, "method": "tools/call", "params": params}
    body = json.dumps(message)
    lines = [
        f"POST /{call.server}/{path} HTTP/1.1",
        f"host: 127.0.0.1:{port}",
        "connection: close",
        "accept: application/json, text/event-stream",
        "content-type: application/json",
        f"content-length: {len(body)}",
    ]
    return "\r\n".join([*lines, "", body]).encode()


async def make(call: Call, port: int) -> Outcome:
    began, response = time.monotonic(), b""
    with suppress(TimeoutError, ConnectionResetError):
        async with asyncio.timeout(CLIENT_TIMEOUT):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            with closing(writer):
                writer.write(request(call, port))
                response = await reader.read()
    return Outcome(call, ANSWER.encode() in response, time.monotonic() - began)


async def play(calls: list[Call], ports: dict[str, int], start: float) -> list[Outcome]:
    tasks = []
    for call in calls:
        await asyncio.sleep(start + call.at - time.monotonic())
        tasks.append(asyncio.create_task(make(call, ports[call.server])))
    return await asyncio.gather(*tasks)
