"""Servers on threads of the test's own process, and the handler that the mocks are built on."""

import json
import socket
import ssl
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from socketserver import BaseRequestHandler, TCPServer, ThreadingTCPServer
from typing import Any

from tests.support.documents import Json
from tests.support.http import JSON_CONTENT, Headers
from tests.support.ports import HOST


class Background(TCPServer):
    """Serves from the moment that it is made. As a context manager, it stops at the end."""

    def __init__(self, handler: type[BaseRequestHandler], host: str = HOST, port: int = 0) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), handler)
        self.port: int = self.server_address[1]
        self.address = f"{host}:{self.port}"
        self.serve()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def serve(self) -> None:
        threading.Thread(target=self.serve_forever, args=[0.005], daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()


class Peer(Background, ThreadingTCPServer):
    """A thread for each connection."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(
        self,
        handler: type[BaseRequestHandler],
        tls: ssl.SSLContext | None = None,
        host: str = HOST,
        port: int = 0,
    ) -> None:
        self.tls = tls
        self.requests: list[Json] = []
        super().__init__(handler, host, port)
        self._scheme = "https" if tls else "http"
        self.url = f"{self._scheme}://{self.address}"

    def finish_request(self, request: Any, client_address: Any) -> None:
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Some tests hang up, or refuse the certificate, on purpose.
        with suppress(OSError):
            wrapped = self.tls.wrap_socket(request, server_side=True) if self.tls else request
            with wrapped:
                super().finish_request(wrapped, client_address)

    def dns_url(self, host: str = "api.test") -> str:
        """Its URL by a name that the test's own name server resolves."""
        return f"{self._scheme}://{host}:{self.port}"

    def lines(self) -> list[str]:
        """The method and target of each request that was recorded."""
        return [request["line"] for request in self.requests]


class Recording(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Peer

    def log_message(self, *_: object) -> None:
        pass

    def read_body(self) -> bytes:
        return self.rfile.read(int(self.headers.get("content-length", 0)))

    def record(self) -> bytes:
        """Notes the request's line and headers, and returns its body."""
        headers = {name.lower(): ", ".join(self.headers.get_all(name, [])) for name in self.headers}
        body = self.read_body()
        self.server.requests.append({"line": f"{self.command} {self.path}", **headers})
        return body

    def reply(self, status: int, body: bytes = b"", headers: Headers | None = None) -> None:
        self.send_response(status)
        for name, value in (headers or {}).items():
            self.send_header(name, value)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def reply_json(self, status: int, document: object, headers: Headers | None = None) -> None:
        self.reply(status, json.dumps(document).encode(), {**JSON_CONTENT, **(headers or {})})
