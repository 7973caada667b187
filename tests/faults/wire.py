"""HTTP/1.1 on bare sockets, since a library would hide or repair the faults."""

import asyncio
import socket
import struct
import time
from contextlib import suppress
from dataclasses import dataclass, field

from support.process import PATIENCE

LINE_LIMIT = 1 << 20
LAST_CHUNK = b"0\r\n\r\n"
JSON, EVENTS = "application/json", "text/event-stream"
BROKEN = (OSError, asyncio.IncompleteReadError)


@dataclass
class Message:
    start: str = ""
    headers: dict = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray, repr=False)
    # Whether it ended as its framing said it would.
    whole: bool = False
    # Whether RST_STREAM came, as against the end of the connection.
    reset: bool = False

    @property
    def status(self):
        return int(self.start.split()[1]) if self.start else None

    @property
    def reason(self):
        return self.headers.get("x-fuseline-reason")


def head(start, headers):
    lines = [start, *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    return "\r\n".join(lines).encode()


def chunk(data):
    return b"%x\r\n%s\r\n" % (len(data), data) if data else b""


def framed(start, headers, body, chunked=False):
    """The head and the body, as they go on the wire."""
    if not chunked:
        return head(start, {**headers, "content-length": len(body)}), body
    size = max(61, len(body) // 7)
    chunks = b"".join(chunk(body[at : at + size]) for at in range(0, len(body), size))
    return head(start, {**headers, "transfer-encoding": "chunked"}), chunks + LAST_CHUNK


class Wire:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    @classmethod
    async def open(cls, port):
        return cls(*await asyncio.open_connection("127.0.0.1", port, limit=LINE_LIMIT))

    async def send(self, data):
        """A peer that has stopped reading may still have answered."""
        with suppress(OSError):
            if not self.writer.is_closing():
                self.writer.write(data)
                await self.writer.drain()

    async def trickle(self, data):
        size = len(data) // 12 + 1
        for at in range(0, len(data), size):
            await self.send(data[at : at + size])
            await asyncio.sleep(0.005)

    async def read_head(self):
        try:
            start, *lines = (await self.reader.readuntil(b"\r\n\r\n"))[:-4].decode().split("\r\n")
        except BROKEN:
            return Message()
        pairs = (line.partition(":") for line in lines)
        return Message(start, {name.lower(): value.strip() for name, _, value in pairs})

    async def read_body(self, message, pause=0):
        async def take(length):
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

    async def read(self, pause=0):
        return await self.read_body(await self.read_head(), pause)

    async def until_closed(self):
        with suppress(OSError):
            while await self.reader.read(1 << 16):
                pass

    def half_close(self):
        with suppress(OSError):
            self.writer.write_eof()

    def reset(self):
        if not self.writer.is_closing():
            linger = struct.pack("ii", 1, 0)
            with suppress(OSError):
                raw = self.writer.get_extra_info("socket")
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        self.writer.transport.abort()

    def close(self):
        self.writer.close()


async def first_of(*waits):
    tasks = [asyncio.create_task(wait) for wait in waits]
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()


async def until(condition, what):
    """Like `wait_until`, but the servers go on serving."""
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.02)
