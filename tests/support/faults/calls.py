"""A call, its fault, how each side acts that out, and what may come of it."""

import asyncio
import json
import random
import re
from collections.abc import Sequence
from typing import Any

from tests.support.documents import Json
from tests.support.faults.bench import KIB, MIB
from tests.support.faults.wire import Message, Wire, first_of
from tests.support.framing import EVENTS, JSON, LAST_CHUNK, chunk, framed, head
from tests.support.waiting import T

INSPECTED = 64 * KIB
STREAMS = ("mcp-sse", "llm")
KINDS = ("mcp-json", *STREAMS, "get", "post")
OK = "HTTP/1.1 200 OK"

# Awkward, but the answer must arrive.
HEALTHY = (
    "none",
    "caller-writes-slowly",
    "caller-reads-slowly",
    "server-writes-slowly",
    "server-reads-slowly",
    "server-half-closes-after",
    "oversized-answer",
)
UNSENT = ("caller-resets-in-head", "caller-resets-in-body", "caller-half-closes-in-body")
ABANDONED = (
    "caller-resets-at-once",
    "caller-resets-waiting",
    "caller-resets-in-answer",
    "caller-half-closes-after",
)
RESETS = ("reset-after-head", "reset-after-request", "reset-in-head", "reset-in-answer")
SPOILED = (
    *RESETS,
    "half-close-at-once",
    "half-close-in-answer",
    "stream-ends-early",
    "not-http",
    "two-lengths",
    "bad-chunk",
    "oversized-head",
)
STALLS = ("stall-at-once", "stall-in-answer")
# These leave a bad connection in the pool, which may fail whichever call takes it next.
POISONS = ("reset-when-idle", "close-when-idle", "second-answer")

# In HTTP/2 a reset is RST_STREAM, and must not touch the connection's other streams.
H2_HEALTHY = tuple(fault for fault in HEALTHY if "half-closes" not in fault)
H2_UNSENT = ("caller-resets-before-body", "caller-resets-in-body", "caller-ends-in-body")
H2_ABANDONED = tuple(fault for fault in ABANDONED if "half-closes" not in fault)
H2_RESETS = ("reset-after-head", "reset-after-request", "reset-before-answer", "reset-in-answer")
H2_SPOILED = (
    *H2_RESETS,
    "refused-always",
    "refused-in-answer",
    "stream-ends-early",
    "short-of-its-length",
)
H2_STALLS = (*STALLS, "server-opens-no-window")
# These hit a whole connection that has many streams open.
CALLER_LOST = ("caller-drops-connection", "caller-sends-garbage")
SERVER_LOST = (
    "server-drops-connection",
    "server-sends-garbage",
    "server-goes-away-and-closes",
    "server-goes-away-in-error",
)
VOLLEYS = (*CALLER_LOST, *SERVER_LOST, "server-goes-away", "caller-goes-away")
# The server has the request, and ends the connection or stream without a byte of an answer.
UNANSWERED = ("reset-after-head", "reset-after-request", "half-close-at-once", *SERVER_LOST)


def encode(message: object) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode()


def event(message: object) -> bytes:
    return b"data: " + encode(message) + b"\n\n"


class Call:
    """Its fault is also its tool's or model's name, so the proxy counts each fault apart."""

    def __init__(
        self, number: int, seed: int, upstream: str, fault: str, http2: bool = False
    ) -> None:
        rng = random.Random(seed)
        # The caller's version. The upstream has its own.
        self.http2 = http2
        self.volley: Any = None
        self.id, self.upstream, self.fault = f"call-{number}.", upstream, fault
        self.kind = rng.choice(STREAMS if fault == "stream-ends-early" else KINDS)
        if self.kind == "get" and fault.endswith(("-body", "server-reads-slowly")):
            self.kind = "post"
        if fault == "server-opens-no-window":
            self.kind = "post"
        self.where = rng.random()
        self.chunked_request = self.kind != "get" and rng.random() < 0.3
        self.chunked_answer = self.kind in STREAMS or fault == "bad-chunk" or rng.random() < 0.3
        # 20 KiB is past the size from which held bodies count toward max_buffered.
        self._asked, self._told = rng.choices((40, 2 * KIB, 20 * KIB), (5, 2, 2), k=2)
        if fault in ("oversized-answer", "caller-reads-slowly", "caller-opens-no-window"):
            self._told = rng.choice((2 * INSPECTED, MIB))
        if fault in ("server-reads-slowly", "server-opens-no-window") and self.kind == "post":
            self._asked = MIB
        # An LLM call that has the provider run a tool is not safe to repeat.
        self.searches = self.kind == "llm" and rng.random() < 0.5
        self.arrivals = self.disowned = 0
        self.arrived = asyncio.Event()
        self.delivered = self.damaged = self.excused = False
        self.outcome: str | None = None

    def __repr__(self) -> str:
        kind = f"{self.kind} in HTTP/2" if self.http2 else self.kind
        return f"<{self.id} {kind} to {self.upstream}, {self.fault}: {self.outcome}>"

    def _filler(self, length: int) -> str:
        return self.id * (length // len(self.id) + 1)

    def cut(self, data: bytes, spare: int = 1) -> bytes:
        return data[: 1 + int(self.where * (len(data) - spare - 1))]

    def pick(self, choices: Sequence[T]) -> T:
        return choices[int(self.where * 1000) % len(choices)]

    def receive(self, request: Message) -> None:
        self.delivered = True
        self.damaged |= request.body != self.question()

    def disown(self) -> None:
        """The server tells the proxy that it did not run the call, so it may be sent again."""
        self.arrivals -= 1
        self.disowned += 1

    def may_run_twice(self) -> bool:
        """A pooled connection that dies before any answer may have been closing already."""
        return self.kind == "llm" and not self.searches and self.fault in UNANSWERED

    def question(self) -> bytes:
        text = self._filler(self._asked)
        if self.kind == "llm":
            request = {"messages": [{"content": text}], "stream": True, "model": self.fault}
            return encode(request | ({"web_search_options": {}} if self.searches else {}))
        if self.kind.startswith("mcp"):
            params = {"name": self.fault, "arguments": {"text": text}}
            return encode(
                {"jsonrpc": "2.0", "id": self.id, "method": "tools/call", "params": params}
            )
        return text.encode() if self.kind == "post" else b""

    def answer(self) -> bytes:
        text = self._filler(self._told)
        result = {"jsonrpc": "2.0", "id": self.id, "result": {"content": [{"text": text}]}}
        if self.kind == "llm":
            tokens = ({"choices": [{"delta": {"content": t}}]} for t in (self.id, text, self.id))
            return b"".join(map(event, tokens)) + b"data: [DONE]\n\n"
        if self.kind == "mcp-sse":
            note = {"jsonrpc": "2.0", "method": "notifications/message", "params": {"d": self.id}}
            return event(note) * 2 + event(result)
        return encode(result) if self.kind == "mcp-json" else text.encode()

    def request(self) -> tuple[str, str, Json]:
        """The method, the path and the headers."""
        plain = self.kind in ("get", "post")
        path = f"plain/{self.fault}" if plain else "mcp"
        path = "v1/chat/completions" if self.kind == "llm" else path
        headers = {"x-call": self.id, "content-type": "text/plain" if plain else JSON}
        return "GET" if self.kind == "get" else "POST", f"/{self.upstream}/{path}", headers

    def answer_headers(self) -> Json:
        content = EVENTS if self.kind in STREAMS else JSON if "mcp" in self.kind else "text/plain"
        return {"x-call": self.id, "content-type": content}

    async def ask(self, wire: Wire) -> Message | None:
        """The caller's part in HTTP/1.1. Returns nothing if the caller walks away."""
        method, path, headers = self.request()
        start, headers = f"{method} {path} HTTP/1.1", {"host": "localhost", **headers}
        top, body = framed(start, headers, self.question(), self.chunked_request)
        match self.fault:
            case "caller-resets-in-head":
                await wire.send(self.cut(top))
            case "caller-resets-in-body" | "caller-half-closes-in-body":
                await wire.send(top + self.cut(body, len(LAST_CHUNK)))
            case "caller-writes-slowly":
                await wire.trickle(top + body)
            case _:
                await wire.send(top + body)
        match self.fault:
            case "caller-resets-in-head" | "caller-resets-in-body":
                await asyncio.sleep(self.where / 100)
            case "caller-resets-waiting":
                # The proxy answers by itself if it cannot reach the server.
                await first_of(self.arrived.wait(), wire.read_head())
            case "caller-resets-in-answer":
                await wire.read_head()
            case "caller-half-closes-in-body" | "caller-half-closes-after":
                wire.half_close()
        if self.fault.startswith("caller-resets"):
            return wire.reset()
        return await wire.read(0.005 if self.fault == "caller-reads-slowly" else 0)

    async def serve(self, wire: Wire, request: Message) -> bool | None:
        """The server's part in HTTP/1.1. Returns whether the connection can take another call."""
        if self.fault == "reset-after-head":
            return wire.reset()
        if not request.whole:
            return False
        self.receive(request)
        headers, answer = self.answer_headers(), self.answer()
        top, body = framed(OK, headers, answer, self.chunked_answer)
        # Short of the last event's own end, so that no reading makes it whole.
        part = self.cut(answer, 8)
        begun = top + (chunk(part) if self.chunked_answer else part)
        last_words = {
            "reset-after-request": b"",
            "reset-in-head": self.cut(top),
            "reset-in-answer": begun,
            "reset-when-idle": top + body,
            "close-when-idle": top + body,
            "half-close-at-once": b"",
            "half-close-in-answer": begun,
            "stall-at-once": b"",
            "stall-in-answer": begun,
            "caller-resets-waiting": b"",
            "caller-resets-in-answer": top + chunk(answer[:-8]) if self.chunked_answer else begun,
            "not-http": b"\x00\xff not HTTP\r\n\r\n",
            "two-lengths": head(OK, {**headers, "content-length": 2, "Content-Length": 3}) + b"{} ",
            "bad-chunk": begun + b"not a size\r\n" + LAST_CHUNK,
            "oversized-head": head(OK, {**headers, "x-big": "x" * 70 * KIB, "content-length": 0}),
        }
        if self.fault in last_words:
            await wire.send(last_words[self.fault])
            if self.fault.startswith(("reset", "close")):
                await asyncio.sleep(self.where / 100)
                return wire.reset() if self.fault.startswith("reset") else False
            if self.fault.startswith("half-close"):
                wire.half_close()
            elif self.fault == "caller-resets-in-answer":
                # The proxy may hold a head back until it has read the body.
                await asyncio.sleep(0.05)
                rest = chunk(answer[-8:]) if self.chunked_answer else answer[len(part) :]
                await wire.send(rest)
            # The proxy must be the one to let go, or a leak would not show.
            if self.fault != "caller-resets-in-answer":
                return await wire.until_closed()
            await wire.send(LAST_CHUNK if self.chunked_answer else b"")
            return True
        match self.fault:
            case "server-writes-slowly":
                await wire.trickle(top + body)
            case "server-half-closes-after":
                await wire.send(head(OK, {**headers, "connection": "close"}) + answer)
                wire.half_close()
                return await wire.until_closed()
            case "stream-ends-early":
                await wire.send(begun + LAST_CHUNK)
            case "second-answer":
                await wire.send(top + body + b"".join(framed(OK, {"x-call": "call-0."}, b"stray")))
            case _:
                await wire.send(top + body)
        return True

    def judge(self, reply: Message | None) -> str:
        """`complete`, `refused`, `error`, `aborted`, `closed` or `left`; or what is wrong."""
        if reply is None:
            return "left"
        if not reply.start:
            # An HTTP/2 reset may overtake the head that was queued before it.
            return "aborted" if reply.reset else "closed"
        ids = {*re.findall(rb"call-\d+\.", reply.body)}
        if ids - {self.id.encode()} or reply.headers.get("x-call", self.id) != self.id:
            return f"another's answer: {reply} {reply.body[:200]}"
        if reply.status == 200 and reply.body == self.answer():
            return "complete" if reply.whole else "aborted"
        if not reply.whole:
            return "aborted"
        if reply.reason and (reply.status >= 400 or self._is_error(reply.body)):
            return "refused" if reply.reason == "circuit_open" else "error"
        if reply.headers.get("content-type") == EVENTS:
            *events, last, rest = [b"", *reply.body.split(b"\n\n")]
            sent = self.answer().split(b"\n\n")[:-2]
            in_order = events[1:] == sent[: len(events[1:])]
            if in_order and not rest and self._is_error(last.rpartition(b"data: ")[2]):
                return "error"
        return f"looks complete: {reply} {reply.body[:100]} ... {reply.body[-400:]}"

    def _is_error(self, text: bytes | bytearray) -> bool:
        try:
            message = json.loads(text)
        except ValueError:
            return False
        return "error" in message and (self.kind == "llm" or message.get("id") == self.id)
