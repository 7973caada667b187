"""HTTP/1.1 as bytes, for the callers and servers that write to a socket themselves."""

import asyncio
import socket
import struct
from collections.abc import Mapping

LAST_CHUNK = b"0\r\n\r\n"
JSON, EVENTS = "application/json", "text/event-stream"

Fields = Mapping[str, object]


def head(start: str, headers: Fields) -> bytes:
    lines = [start, *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    return "\r\n".join(lines).encode()


def chunk(data: bytes) -> bytes:
    """Nothing for no data, since an empty chunk would end the body."""
    return b"%x\r\n%s\r\n" % (len(data), data) if data else b""


def event_chunk(data: str) -> bytes:
    return chunk(f"data: {data}\n\n".encode())


def framed(start: str, headers: Fields, body: bytes, chunked: bool = False) -> tuple[bytes, bytes]:
    """The head and the body, as they go on the wire."""
    if not chunked:
        return head(start, {**headers, "content-length": len(body)}), body
    size = max(61, len(body) // 7)
    chunks = b"".join(chunk(body[at : at + size]) for at in range(0, len(body), size))
    return head(start, {**headers, "transfer-encoding": "chunked"}), chunks + LAST_CHUNK


def reset_on_close(writer: asyncio.StreamWriter) -> None:
    no_linger = struct.pack("ii", 1, 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
