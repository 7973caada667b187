"""HTTP/1.1 on bare sockets, since a library would hide or repair the faults."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from tests.support.framing import reset_on_close

LINE_LIMIT = 1 << 20
BROKEN = (OSError, asyncio.IncompleteReadError)


@dataclass
class Message:
    start: str = ""
    headers: dict[str, str] = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray, repr=False)
    # Whether it ended as its framing said it would.
    whole: bool = False
    # Whether RST_STREAM came, as against the end of the connection.
    reset: bool = False

    @property
    def status(self) -> int | None:
        return int(self.start.split()[1]) if self.start else None

    @property
    def reason(self) -> str | None:
        return self.headers.get("x-fuseline-reason")


class Wire:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader, self.writer = reader, writer

    @classmethod
    async def open(cls, port: int) -> Self:
        return cls(*await asyncio.open_connection("127.0.0.1", port, limit=LINE_LIMIT))

    async def send(self, data: bytes | memoryview) -> None:
        """A peer that has stopped reading may still have answered."""
        with suppress(OSError):
            if not self.writer.is_closing():
                self.writer.write(data)
                await self.writer.drain()

    async def trickle(self, data: bytes) -> None:
        size = len(data) // 12 + 1
        for at in range(0, len(data), size):
            await self.send(data[at : at + size])
            await asyncio.sleep(0.005)

    async def read_head(self) -> Message:
        try:
            start, *lines = (await self.reader.readuntil(b"\r\n\r\n"))[:-4].decode().split("\r\n")
        except BROKEN:
            return Message()
        pairs = (line.partition(":") for line in lines)
        return Message(start, {name.lower(): value.strip() for name, _, value in pairs})

    async def read_body(self, message: Message, pause: float = 0) -> Message:
        async def take(length: int) -> None:
            while length:
                if not (piece := await self.reader.read(min(length, 1 << 16))):
                    raise ConnectionAbortedError
                message.body += piece
                length -= len(piece)
                await asyncio.sleep(pause)

        with suppress(*BROKEN):
            if "transfer-encoding" in message.headers:
                while size := int(await self.reader.readuntil(b"\r\n"), 16):
                    await take(size)
                    assert await self.reader.readexactly(2) == b"\r\n"
                await self.reader.readuntil(b"\r\n")
            elif "content-length" in message.headers:
                await take(int(message.headers["content-length"]))
            elif message.start.startswith("HTTP/"):
                message.body += await self.reader.read()
            message.whole = bool(message.start)
        return message

    async def read(self, pause: float = 0) -> Message:
        return await self.read_body(await self.read_head(), pause)

    async def until_closed(self) -> None:
        with suppress(OSError):
            while await self.reader.read(1 << 16):
                pass

    def half_close(self) -> None:
        with suppress(OSError):
            self.writer.write_eof()

    def reset(self) -> None:
        if not self.writer.is_closing():
            with suppress(OSError):
                reset_on_close(self.writer)
        self.writer.transport.abort()

    def close(self) -> None:
        self.writer.close()


async def first_of(*waits: Coroutine[Any, Any, object]) -> None:
    tasks = [asyncio.create_task(wait) for wait in waits]
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
