"""The proxy before a server that answers as it is told, and messages for both."""

import asyncio
from collections.abc import Iterable
from contextlib import closing

from tests.support.documents import Json
from tests.support.faults.bench import KIB, MIB, Bench
from tests.support.faults.calls import OK, encode
from tests.support.faults.wire import Message, Wire
from tests.support.framing import JSON, framed
from tests.support.waiting import PATIENCE

RESULT = encode({"jsonrpc": "2.0", "id": 1, "result": {}})
# A whole answer to a tool call and to a chat alike.
EITHER = encode({"jsonrpc": "2.0", "id": 1, "result": {}, "choices": [{"finish_reason": "stop"}]})
FAILURE = encode({"jsonrpc": "2.0", "id": 1, "error": {"code": -32603, "message": "broken"}})
# The proxy's own note of each piece counts toward the 1 MiB that it holds of a reply.
ALMOST = MIB - 64 * KIB
GET, HOST = "GET /up HTTP/1.1", {"host": "localhost"}


def response(body: bytes, content: str = JSON, chunked: bool = False) -> bytes:
    return b"".join(framed(OK, {"content-type": content}, body, chunked))


def post(body: bytes, path: str = "/up", chunked: bool = False) -> bytes:
    return b"".join(framed(f"POST {path} HTTP/1.1", {**HOST, "content-type": JSON}, body, chunked))


def tool_call(name: str = "search", number: int = 1) -> bytes:
    return encode(
        {"jsonrpc": "2.0", "id": number, "method": "tools/call", "params": {"name": name}}
    )


def chat(model: str) -> bytes:
    return post(encode({"model": model, "messages": []}), "/up/v1/chat/completions")


def with_member(message: bytes, value: bytes) -> bytes:
    """It comes first, so that the scanner must get past it."""
    return b'{"extra":' + value + b"," + message[1:]


def padded(message: bytes, size: int) -> bytes:
    return with_member(message, b'"' + b"x" * (size - len(message) - 11) + b'"')


class Pair:
    """The proxy, and a server that gives every request the same answer."""

    def __init__(self, bench: Bench, upstream: Json | None = None, **sections: object) -> None:
        self.answer = response(RESULT)
        self.requests: list[Message] = []
        # While it is shut, each answer lacks its last byte.
        self.gate = asyncio.Event()
        self.gate.set()
        self.run, self.url = bench.run, f"http://127.0.0.1:{bench.serve(self._serve)}"
        self.proxy = bench.proxy({"up": {"url": self.url, **(upstream or {})}}, **sections)

    async def _serve(self, wire: Wire) -> None:
        while (request := await wire.read()).whole:
            self.requests.append(request)
            await wire.send(memoryview(self.answer)[:-1])
            await self.gate.wait()
            await wire.send(self.answer[-1:])

    async def converse(self, requests: Iterable[bytes]) -> list[Message]:
        replies = []
        with closing(await Wire.open(self.proxy.port)) as wire:
            for request in requests:
                async with asyncio.timeout(PATIENCE):
                    await wire.send(request)
                    replies.append(await wire.read())
        return replies

    def ask(self, request: bytes) -> Message:
        [reply] = self.run(self.converse([request]))
        self.proxy.failures()
        return reply

    def named(self) -> set[str]:
        return {name for name in self.proxy.health()["breakers"] if name != "up"}
