"""One mock server. It keeps connections alive, so that an outage finds them in a proxy's pool."""

import asyncio
import re
import time
from contextlib import ExitStack, closing, suppress
from http import HTTPStatus

from tests.support.framing import EVENTS, LAST_CHUNK, chunk
from tests.support.ports import hold_port

from ..servers import reset
from .calls import Call, Reply, whole
from .mcp import ACCEPTED
from .schedule import Outage, Symptom

UNAVAILABLE = whole(
    503, {"error": {"code": 503, "type": "unavailable_error", "message": "Loading"}}
)


class Clock:
    """Seconds since the run began."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._began = time.monotonic()

    def now(self) -> float:
        return time.monotonic() - self._began

    async def until(self, at: float) -> None:
        # Even a sleep of no length costs a turn of the loop, so a late caller would never catch up.
        if (wait := at - self.now()) > 0:
            await asyncio.sleep(wait)


def head(reply: Reply, framing: str) -> bytes:
    status = f"HTTP/1.1 {reply.status} {HTTPStatus(reply.status).phrase}"
    return f"{status}\r\ncontent-type: {reply.content_type}\r\n{framing}\r\n\r\n".encode()


async def send(reply: Reply, work: float, writer: asyncio.StreamWriter) -> None:
    if reply.content_type != EVENTS:
        await asyncio.sleep(work)
        body = b"".join(reply.pieces)
        writer.write(head(reply, f"content-length: {len(body)}") + body)
        return
    writer.write(head(reply, "transfer-encoding: chunked"))
    for piece in reply.pieces:
        await asyncio.sleep(work / len(reply.pieces))
        await writer.drain()
        writer.write(chunk(piece))
    writer.write(LAST_CHUNK)


class Server:
    def __init__(self, calls: list[Call], outage: Outage | None, clock: Clock) -> None:
        self._calls = calls
        self._outage = outage
        self._clock = clock
        self._connections: set[asyncio.StreamWriter] = set()
        self._reservation = ExitStack()
        self.port = hold_port(self._reservation, reusable=True)
        # When each request arrived during the outage, and for which call.
        self.hits: list[tuple[float, Call]] = []

    async def listen(self) -> None:
        self._listener = await asyncio.start_server(self._serve, "127.0.0.1", self.port)

    def close(self) -> None:
        self._stop_listening()
        self._reservation.close()

    async def close_port_on_schedule(self) -> None:
        if self._outage is None or self._outage.symptom is not Symptom.CLOSED:
            return
        await self._clock.until(self._outage.begins)
        self._stop_listening()
        await self._clock.until(self._outage.ends)
        await self.listen()

    def _stop_listening(self) -> None:
        self._listener.close()
        for connection in self._connections:
            connection.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections.add(writer)
        # A cancellation is the end of the run, which asyncio would otherwise log as an error.
        ends = (ConnectionError, asyncio.IncompleteReadError, asyncio.CancelledError)
        with closing(writer), suppress(*ends):
            while not writer.is_closing():
                await self._answer(reader, writer)
        self._connections.remove(writer)

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        request = (await reader.readuntil(b"\r\n\r\n")).lower()
        length = re.search(rb"\ncontent-length: *(\d+)", request)
        call = self._find(request, await reader.readexactly(int(length[1]) if length else 0))
        now = self._clock.now()
        if self._outage and self._outage.overlaps(now, now):
            if call:
                self.hits.append((now, call))
            await self._fail(self._outage.symptom, reader, writer)
        elif call:
            await send(call.reply, call.work, writer)
        else:
            await send(ACCEPTED, 0, writer)
        if b"\nconnection: close" in request:
            writer.close()

    def _find(self, request: bytes, body: bytes) -> Call | None:
        """None for a proxy's own message, such as a cancellation with the call's headers."""
        index = re.search(rb"\nx-request-id: *(\d+)\r", request)
        if index is None:
            return None
        call = self._calls[int(index[1])]
        return call if call.request.body == body else None

    async def _fail(
        self, symptom: Symptom, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        match symptom:
            case Symptom.STATUS_503:
                await send(UNAVAILABLE, 0, writer)
            case Symptom.SILENCE:
                await reader.read()
            case Symptom.RESET | Symptom.CLOSED:
                if not writer.is_closing():
                    reset(writer)
