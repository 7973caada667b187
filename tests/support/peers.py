"""What a forward proxy talks to: a web server, a relay and another proxy, all on loopback."""

import select
import socket
import ssl
from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from socketserver import BaseRequestHandler
from urllib.parse import urlsplit

from tests.support.certificates import make_authority, make_certificate, server_context
from tests.support.servers import Peer, Recording
from tests.support.waiting import PATIENCE

NAMES = ("localhost", "api.test", "other.test", "www.other.test")


class PublicCa:
    """Stands for a public authority, with one server certificate for all of `NAMES`."""

    def __init__(self, folder: Path) -> None:
        self.file = make_authority(folder / "public-ca.crt")
        leaf = make_certificate(folder / "server.crt", NAMES, issuer=self.file)
        self.server_certificate = ssl.PEM_cert_to_DER_cert(leaf.read_text())
        self.server_context = server_context(leaf)


class Site(Recording):
    """Echoes the body, with a 500 if the path ends in /fail."""

    def do_GET(self) -> None:
        self.reply(500 if self.path.endswith("/fail") else 200, self.record())

    do_POST = do_GET


def relay(near: socket.socket, far: socket.socket) -> None:
    """One thread serves both directions, since a TLS socket cannot be shared between two."""
    with far:
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while ready := select.select([near, far], [], [], PATIENCE)[0]:
            for source in ready:
                if not (data := source.recv(1 << 16)):
                    return
                (far if source is near else near).sendall(data)


def relay_to(port: int) -> type[BaseRequestHandler]:
    class Relay(BaseRequestHandler):
        def handle(self) -> None:
            relay(self.request, socket.create_connection(("127.0.0.1", port)))

    return Relay


class CorporateProxy(Peer):
    """Wants these `NAME:PASSWORD` credentials, if any, and takes every host for loopback."""

    def __init__(self, credentials: str | None) -> None:
        self.authorization = credentials and f"Basic {b64encode(credentials.encode()).decode()}"
        super().__init__(Forwarding)


class Forwarding(Recording):
    server: CorporateProxy

    def admit(self) -> bytes | None:
        body = self.record()
        if self.headers["proxy-authorization"] == self.server.authorization:
            return body
        self.reply(407)
        return None

    def do_CONNECT(self) -> None:
        if self.admit() is not None:
            far = socket.create_connection(("127.0.0.1", urlsplit(f"//{self.path}").port))
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            self.close_connection = True
            relay(self.connection, far)

    def do_GET(self) -> None:
        if (body := self.admit()) is not None:
            url = urlsplit(self.path)
            del self.headers["proxy-authorization"]
            with closing(HTTPConnection("127.0.0.1", url.port, timeout=PATIENCE)) as far:
                far.request(self.command, url.path, body or None, dict(self.headers))
                response = far.getresponse()
                self.reply(response.status, response.read())

    do_POST = do_GET
