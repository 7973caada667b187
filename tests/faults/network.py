"""Upstreams that cannot be reached: by name, by TCP and by TLS."""

import asyncio
import socket
import ssl
import struct
import subprocess


class NameServer(asyncio.DatagramProtocol):
    """A name's first label says what becomes of the query."""

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, query, sender):
        label = query[13 : 13 + query[12]].lower()
        question = query[12 : query.index(0, 12) + 5]
        record = b""
        if label == b"found" and question.endswith(b"\0\1\0\1"):
            record = struct.pack(">HHHIH4B", 0xC00C, 1, 1, 0, 4, 127, 0, 0, 1)
        code = {b"missing": 3, b"failing": 2}.get(label, 0)
        top = query[:2] + struct.pack(">5H", 0x8180 | code, 1, bool(record), 0, 0)
        if label != b"silent":
            rest = b"\xff" * 9 if label == b"garbled" else question + record
            self._transport.sendto(top + rest, sender)


def name_server(bench):
    async def start():
        loop = asyncio.get_running_loop()
        return await loop.create_datagram_endpoint(NameServer, ("127.0.0.1", 0))

    transport, _ = bench.run(start())
    bench.cleanup.callback(transport.close)
    return f"127.0.0.1:{transport.get_extra_info('sockname')[1]}"


def certificate(folder, name):
    """A self-signed certificate's file, and a server's context for it."""
    public, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 "
        f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1 "
        "-addext basicConstraints=critical,CA:FALSE"
    )
    files = ("-out", public, "-keyout", key)
    subprocess.run([*command.split(), *files], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(public, key)
    return str(public), context


def unreachable(bench, port, tls_port, ca_file):
    """Each is named after the step that fails, and how."""

    async def garble(wire):
        await wire.send(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        await wire.until_closed()

    async def reset(wire):
        await wire.reader.read(1)
        wire.reset()

    def tls(port, **settings):
        return {"url": f"https://127.0.0.1:{port}", "tls": {"ca_file": ca_file, **settings}}

    # Bound but not listening, so that nothing else can come to listen there.
    closed = bench.cleanup.enter_context(socket.socket())
    closed.bind(("127.0.0.1", 0))
    names = ("missing", "failing", "garbled", "silent")
    upstreams = {
        **{f"dns-{name}": {"url": f"http://{name}.fuseline.test:{port}"} for name in names},
        "connect-refused": {"url": f"http://127.0.0.1:{closed.getsockname()[1]}"},
        "tls-garbled": tls(bench.serve(garble)),
        "tls-reset": tls(bench.serve(reset)),
        "tls-silent": tls(bench.serve(lambda wire: wire.until_closed())),
        "tls-untrusted": tls(tls_port, ca_file=certificate(bench.folder, "stranger")[0]),
        "tls-misnamed": tls(tls_port, server_name="other.fuseline.test"),
    }
    return {name: {**up, "timeouts": {"connect": "200ms"}} for name, up in upstreams.items()}
