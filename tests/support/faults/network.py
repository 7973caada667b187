"""Upstreams that cannot be reached: by name, by TCP and by TLS."""

import asyncio
import ssl
from pathlib import Path
from typing import Any

from tests.support.certificates import make_certificate, server_context
from tests.support.dns import HEADER_SIZE, NOERROR, NXDOMAIN, SERVFAIL, reply_to
from tests.support.documents import Json
from tests.support.faults.bench import Bench
from tests.support.faults.wire import Wire
from tests.support.ports import HOST, hold_port


class FaultyNameServer(asyncio.DatagramProtocol):
    """A name's first label says what becomes of the query."""

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def datagram_received(self, query: bytes, sender: tuple[str, int]) -> None:
        label = query[HEADER_SIZE + 1 : HEADER_SIZE + 1 + query[HEADER_SIZE]].lower()
        code = {b"missing": NXDOMAIN, b"failing": SERVFAIL}.get(label, NOERROR)
        reply = reply_to(query, [HOST] if label == b"found" else [], code, ttl=0)
        if label == b"garbled":
            reply = reply[:HEADER_SIZE] + b"\xff" * 9
        if label != b"silent":
            self._transport.sendto(reply, sender)


def name_server(bench: Bench) -> str:
    async def start() -> tuple[asyncio.DatagramTransport, FaultyNameServer]:
        loop = asyncio.get_running_loop()
        return await loop.create_datagram_endpoint(FaultyNameServer, ("127.0.0.1", 0))

    transport, _ = bench.run(start())
    bench.cleanup.callback(transport.close)
    return f"127.0.0.1:{transport.get_extra_info('sockname')[1]}"


def certificate(folder: Path, name: str) -> tuple[str, ssl.SSLContext]:
    """A self-signed certificate's file, and a server's context for it."""
    file = make_certificate(folder / f"{name}.crt")
    return str(file), server_context(file)


def unreachable(bench: Bench, port: int, tls_port: int, ca_file: str) -> dict[str, Json]:
    """Each is named after the step that fails, and how."""

    async def garble(wire: Wire) -> None:
        await wire.send(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        await wire.until_closed()

    async def reset(wire: Wire) -> None:
        await wire.reader.read(1)
        wire.reset()

    def tls(port: int, **settings: object) -> Json:
        return {"url": f"https://127.0.0.1:{port}", "tls": {"ca_file": ca_file, **settings}}

    names = ("missing", "failing", "garbled", "silent")
    upstreams = {
        **{f"dns-{name}": {"url": f"http://{name}.fuseline.test:{port}"} for name in names},
        "connect-refused": {"url": f"http://127.0.0.1:{hold_port(bench.cleanup)}"},
        "tls-garbled": tls(bench.serve(garble)),
        "tls-reset": tls(bench.serve(reset)),
        "tls-silent": tls(bench.serve(lambda wire: wire.until_closed())),
        "tls-untrusted": tls(tls_port, ca_file=certificate(bench.folder, "stranger")[0]),
        "tls-misnamed": tls(tls_port, server_name="other.fuseline.test"),
    }
    return {name: {**up, "timeouts": {"connect": "200ms"}} for name, up in upstreams.items()}
