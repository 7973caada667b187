"""The servers behind the proxies. Each counts its calls, since a refusal can be a 200 too."""

import asyncio
import json
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

from tests.support.framing import LAST_CHUNK, event_chunk
from tests.support.http import get_text
from tests.support.ports import HOST, free_ports

from .processes import serving
from .proxies import CONNECTIONS, nginx

EVENTS = 100
EVENT_GAP = 0.01
RESULT = '{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"3 results"}]}}'
TOKEN = {
    "id": "chatcmpl-1",
    "object": "chat.completion.chunk",
    "model": "big-model",
    "choices": [{"index": 0, "delta": {"content": " word"}, "finish_reason": None}],
}
COMPLETION = b'{"choices":[{"message":{"role":"assistant","content":"4"},"finish_reason":"stop"}]}'


class Upstream(Protocol):
    port: int

    def calls(self) -> int: ...


class Tools:
    """nginx, because a slower server would leave the proxies idle between calls."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.readings = 0

    def calls(self) -> int:
        # nginx counts the requests for its counter too.
        self.readings += 1
        status = get_text(f"http://{HOST}:{self.port}/count")
        return int(status.splitlines()[2].split()[2]) - self.readings


@contextmanager
def tools(core: int) -> Iterator[Tools]:
    [port] = free_ports(1)
    http = f"""server {{
    listen {HOST}:{port};
    default_type application/json;
    location = /count {{ stub_status; }}
    location = /up/broken {{ return 500; }}
    location / {{ return 200 '{RESULT}'; }}
  }}"""
    with tempfile.TemporaryDirectory() as folder, serving(nginx(Path(folder), http), core, port):
        yield Tools(port)


class Model:
    """Reads the whole request before it answers, which nginx's `return` does not."""

    def __init__(self) -> None:
        [self.port] = free_ports(1)
        self.received = 0

    def calls(self) -> int:
        return self.received

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(ConnectionError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                await self.answer(reader, writer)
        writer.close()

    async def answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(re.findall(rb"(?i)content-length: *(\d+)", head)[0]))
        self.received += 1
        if not body.startswith(b'{"stream": true'):
            writer.write(
                b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n"
                b"Content-Length: %d\r\n\r\n%s" % (len(COMPLETION), COMPLETION)
            )
            return
        token = event_chunk(json.dumps(TOKEN))
        writer.write(
            b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"
            b"X-Accel-Buffering: no\r\nTransfer-Encoding: chunked\r\n\r\n" + token
        )
        if b"?hold" in head:
            await reader.read()
            return
        # Events that came back to back would be read, and paid for, as one.
        for _ in range(EVENTS - 1):
            await asyncio.sleep(EVENT_GAP)
            writer.write(token)
        writer.write(event_chunk("[DONE]") + LAST_CHUNK)


@contextmanager
def model() -> Iterator[Model]:
    upstream = Model()
    with asyncio.Runner() as runner:
        listen = asyncio.start_server(upstream.serve, HOST, upstream.port, backlog=CONNECTIONS)
        server = runner.run(listen)
        loop = runner.get_loop()
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            yield upstream
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            server.close()
