"""Mock MCP servers and a mock model provider, which note every call that reaches them."""

import asyncio
import json
import re
from contextlib import suppress
from http import HTTPStatus

from tests.support.framing import LAST_CHUNK, event_chunk, reset_on_close

from .workload import LLM, Call, Fault, Symptom

# Only the end of a whole, successful answer holds this.
ANSWER = "the-whole-answer"
TOOL_TIME = 0.02
TOKEN_TIME = 0.01


def head(status: HTTPStatus, *headers: str) -> bytes:
    lines = [f"HTTP/1.1 {status.value} {status.phrase}", "connection: close", *headers]
    return "\r\n".join([*lines, "", ""]).encode()


def reply(status: HTTPStatus, call: Call, **fields: object) -> bytes:
    body = json.dumps({"jsonrpc": "2.0", "id": call.number, **fields}).encode()
    return head(status, "content-type: application/json", f"content-length: {len(body)}") + body


def delta(finish_reason: str | None = None, **fields: str) -> bytes:
    choice = {"index": 0, "delta": fields, "finish_reason": finish_reason}
    return event_chunk(json.dumps({"object": "chat.completion.chunk", "choices": [choice]}))


STREAM_START = head(
    HTTPStatus.OK, "content-type: text/event-stream", "transfer-encoding: chunked"
) + delta(role="assistant")
STREAM_END = delta(content=ANSWER) + delta("stop") + event_chunk("[DONE]") + LAST_CHUNK


def reset(writer: asyncio.StreamWriter) -> None:
    reset_on_close(writer)
    writer.close()


async def succeed(call: Call, writer: asyncio.StreamWriter) -> None:
    if call.server == LLM:
        writer.write(STREAM_START)
        for piece in [delta(content="one "), delta(content="two "), STREAM_END]:
            await asyncio.sleep(TOKEN_TIME)
            writer.write(piece)
    else:
        await asyncio.sleep(TOOL_TIME)
        result = {"content": [{"type": "text", "text": ANSWER}]}
        writer.write(reply(HTTPStatus.OK, call, result=result))


async def fail(
    symptom: Symptom, call: Call, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    match symptom:
        case Symptom.RESET:
            reset(writer)
        case Symptom.SILENCE:
            await reader.read()
        case Symptom.STALL:
            writer.write(STREAM_START)
            await reader.read()
        case Symptom.STATUS_500 | Symptom.ERROR_IN_200:
            hidden = symptom is Symptom.ERROR_IN_200
            status = HTTPStatus.OK if hidden else HTTPStatus.INTERNAL_SERVER_ERROR
            await asyncio.sleep(TOOL_TIME)
            writer.write(reply(status, call, error={"code": -32603, "message": "Internal error"}))


class Upstreams:
    """The handler behind every server of one case."""

    def __init__(self, fault: Fault, calls: list[Call]) -> None:
        self._fault = fault
        self._calls = calls
        self.received: list[Call] = []

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(ConnectionError, asyncio.IncompleteReadError):
            await self._answer(reader, writer)
        writer.close()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        length = re.search(rb"(?i)\ncontent-length: *(\d+)", await reader.readuntil(b"\r\n\r\n"))
        if length is None:
            writer.write(head(HTTPStatus.LENGTH_REQUIRED, "content-length: 0"))
            return
        request = json.loads(await reader.readexactly(int(length[1])))
        number = request.get("id", request.get("user"))
        if number is None:
            # Fuseline follows an MCP timeout with a cancellation, which is not a call.
            writer.write(head(HTTPStatus.ACCEPTED, "content-length: 0"))
            return
        call = self._calls[int(number)]
        self.received.append(call)
        if self._fault.strikes(call):
            await fail(self._fault.symptom, call, reader, writer)
        else:
            await succeed(call, writer)
