"""HTTP/2 for either side, with flow control in the test's hands."""

import asyncio
import struct
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from typing import Self

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.exceptions import StreamClosedError
from h2.settings import SettingCodes

from tests.support.faults.wire import Message, Wire
from tests.support.framing import Fields

DATA, HEADERS, SETTINGS, GOAWAY, WINDOW_UPDATE, CONTINUATION = 0, 1, 4, 7, 8, 9


def frame(kind: int, stream: int, payload: bytes, flags: int = 0) -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


# Each is an error of the whole connection.
GARBAGE = (
    frame(DATA, 0, b"on no stream"),
    frame(HEADERS, 2**31 - 1, b"\xff" * 9, flags=4),
    frame(SETTINGS, 0, b"odd"),
    frame(WINDOW_UPDATE, 0, (2**31 - 1).to_bytes(4)),
    frame(CONTINUATION, 1, b"of nothing"),
    b"\xff" * 64,
)


class Stream:
    def __init__(self, link: "Link", number: int | None = None) -> None:
        self.link, self.number, self.message = link, number, Message()
        # Reset by either side, or lost with its connection.
        self.broken = link.closed
        self.changed, self._unread = asyncio.Event(), 0

    def take(self, event: events.Event) -> None:
        match event:
            case events.RequestReceived() | events.ResponseReceived():
                headers = self.message.headers = dict(event.headers)
                self.message.start = f"HTTP/2 {headers.get(':status') or headers[':method']}"
            case events.DataReceived():
                self.message.body += event.data
                self._unread += event.flow_controlled_length
            case events.StreamEnded():
                self.message.whole = True
            case events.StreamReset():
                self.broken = self.message.reset = True
        self.changed.set()

    async def _wait(self, condition: Callable[[], object]) -> None:
        while not (self.broken or condition()):
            self.changed.clear()
            await self.changed.wait()

    def send_head(self, headers: Fields, end: bool = False) -> None:
        if not self.broken:
            # Numbers must rise in the order in which heads are sent.
            self.number = self.number or self.link.h2.get_next_available_stream_id()
            self.link.streams[self.number] = self
            self.link.h2.send_headers(self.number, [(k, str(v)) for k, v in headers.items()], end)
            self.link.flush()

    async def send(self, data: bytes, end: bool = False) -> None:
        h2, rest = self.link.h2, memoryview(data)
        while True:
            await self._wait(
                lambda left=rest: not left or h2.local_flow_control_window(self.number)
            )
            if self.broken:
                return
            size = min(h2.local_flow_control_window(self.number), h2.max_outbound_frame_size)
            piece, rest = rest[:size], rest[size:]
            h2.send_data(self.number, bytes(piece), end and not rest)
            self.link.flush()
            if not rest:
                return

    async def trickle(self, data: bytes) -> None:
        size = len(data) // 12 + 1
        for at in range(0, len(data), size):
            await asyncio.sleep(0.005)
            await self.send(data[at : at + size])

    async def read_head(self) -> Message:
        await self._wait(lambda: self.message.start)
        return self.message

    async def read(self, pause: float = 0) -> Message:
        """The stream's window opens only here."""
        while True:
            await self._wait(lambda: self._unread or self.message.whole)
            if self.broken or self.message.whole:
                return self.message
            self.link.h2.increment_flow_control_window(self._unread, self.number)
            self._unread = 0
            self.link.flush()
            await asyncio.sleep(pause)

    async def until_ended(self) -> Message:
        """Like `read`, but the window stays shut."""
        await self._wait(lambda: self.message.whole)
        return self.message

    async def until_broken(self) -> None:
        await self._wait(lambda: False)

    def reset(self, code: int = ErrorCodes.CANCEL) -> None:
        if not self.broken:
            with suppress(StreamClosedError):
                self.link.h2.reset_stream(self.number, code)
            self.link.flush()
        self.abandon()

    def abandon(self) -> None:
        self.broken = True
        self.changed.set()
        self.link.streams.pop(self.number, None)


class Link:
    """One connection. `run` raises if the proxy breaks the protocol."""

    def __init__(self, wire: Wire, client: bool) -> None:
        self.wire, self.closed = wire, False
        self.streams: dict[int, Stream] = {}
        # The highest stream that the peer opened, and the highest that this side will serve.
        self._latest = 0
        self.last: int | None = None
        self.h2 = H2Connection(H2Configuration(client, header_encoding="utf-8"))
        self.h2.initiate_connection()
        self.h2.update_settings({SettingCodes.MAX_HEADER_LIST_SIZE: 1 << 20})
        self.h2.increment_flow_control_window(1 << 30)
        self.flush()

    @classmethod
    async def open(cls, port: int) -> Self:
        return cls(await Wire.open(port), client=True)

    async def run(self, serve: Callable[[Stream], Awaitable[object]] | None = None) -> None:
        async def served(stream: Stream) -> None:
            await serve(stream)
            stream.abandon()

        async with asyncio.TaskGroup() as tasks:
            try:
                while data := await self._receive():
                    for stream in self._dispatch(self.h2.receive_data(data)):
                        tasks.create_task(served(stream))
                    self.flush()
            finally:
                self._lose_streams()

    async def _receive(self) -> bytes | None:
        with suppress(OSError):
            while (data := await self.wire.reader.read(1 << 16)) and self.closed:
                pass
            return data

    def _dispatch(self, happened: list[events.Event]) -> Iterator[Stream]:
        """Yields the streams that the peer opened."""
        received = 0
        for event in happened:
            match event:
                case events.RequestReceived(stream_id=number) if self.last is None:
                    self._latest, self.streams[number] = number, Stream(self, number)
                    yield self.streams[number]
                case events.DataReceived():
                    received += event.flow_controlled_length
                case events.WindowUpdated(stream_id=0) | events.RemoteSettingsChanged():
                    for stream in self.streams.values():
                        stream.changed.set()
                case events.ConnectionTerminated():
                    self._lose_streams()
            if stream := self.streams.get(getattr(event, "stream_id", None)):
                stream.take(event)
        if received and not self.closed:
            self.h2.increment_flow_control_window(received)

    def _lose_streams(self) -> None:
        self.closed = True
        for stream in list(self.streams.values()):
            stream.abandon()

    def flush(self, raw: bytes = b"") -> None:
        if (data := self.h2.data_to_send() + raw) and not self.wire.writer.is_closing():
            self.wire.writer.write(data)

    def go_away(self, last: int | None = None, code: int = ErrorCodes.NO_ERROR) -> None:
        """Written as bytes, since the library would end the streams that are to go on."""
        if self.last is None:
            self.last = self._latest if last is None else last
            self.flush(frame(GOAWAY, 0, struct.pack(">II", self.last, code)))

    def garble(self, garbage: bytes) -> None:
        """Leaves the closing to the proxy."""
        self.flush(garbage)
        self._lose_streams()

    def drop(self, gently: bool = False) -> None:
        self.wire.half_close() if gently else self.wire.reset()
        self._lose_streams()
