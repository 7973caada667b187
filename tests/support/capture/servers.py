"""What the pod calls. Each server listens on one address in the servers' namespace."""

from contextlib import ExitStack
from pathlib import Path
from socketserver import BaseRequestHandler, StreamRequestHandler

from tests.support.capture.image import Image
from tests.support.capture.network import HOSTS, Namespace
from tests.support.certificates import key_of, server_context
from tests.support.environment import bare_environment
from tests.support.llm.stand_in import Handler
from tests.support.process import Process, python_program
from tests.support.redis import RedisProcess
from tests.support.servers import Peer

GREETING = b"220 ready\r\n"


class Web(Handler):
    """An LLM provider, which answers a GET with where and how the request arrived."""

    def do_GET(self) -> None:
        seen = {
            "address": self.server.server_address[0],
            "path": self.path,
            "host": self.headers["host"],
            "key": self.headers["x-key"],
        }
        self.server.requests.append(seen)
        self.respond(200, seen)


class Greeter(StreamRequestHandler):
    """Speaks first, as SMTP and MySQL do, and then echoes."""

    def handle(self) -> None:
        self.wfile.write(GREETING)
        for line in self.rfile:
            self.wfile.write(line)


class Servers:
    def __init__(self, namespace: Namespace, image: Image, cleanup: ExitStack) -> None:
        self._namespace, self._image, self._cleanup = namespace, image, cleanup

    def _serve(
        self,
        host: str,
        port: int,
        handler: type[BaseRequestHandler],
        certificate: Path | None = None,
    ) -> Peer:
        tls = server_context(certificate) if certificate else None
        with self._namespace.entered():
            return self._cleanup.enter_context(Peer(handler, tls, HOSTS[host], port))

    def http(self, host: str, port: int = 80) -> Peer:
        return self._serve(host, port, Web)

    def https(self, host: str, certificate: Path | None = None) -> Peer:
        return self._serve(host, 443, Web, certificate or self._image.certificate)

    def greeter(self, host: str, port: int) -> Peer:
        return self._serve(host, port, Greeter)

    def mcp(self, host: str) -> Process:
        certificate = self._image.certificate
        program = python_program("servers.tool_server")
        command = self._namespace.command(*program, HOSTS[host], certificate, key_of(certificate))
        server = self._cleanup.enter_context(Process(*command, env=bare_environment()))
        server.wait_until_listening()
        return server

    def redis(self, host: str) -> None:
        options = ("--bind", HOSTS[host], "--protected-mode", "no")
        server = RedisProcess(self._image.folder, *options, wrapper=self._namespace.command())
        self._cleanup.enter_context(server)
