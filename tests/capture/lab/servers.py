"""What the pod calls. Each server listens on one address in the servers' namespace."""

import socket
import ssl
import sys
import threading
from contextlib import suppress
from pathlib import Path
from socketserver import StreamRequestHandler, ThreadingTCPServer

from lab.image import environment, key_of
from lab.network import HOSTS
from support import llm_stand_in
from support.process import Process, wait_until

GREETING = b"220 ready\r\n"


class Web(llm_stand_in.Handler):
    """An LLM provider, which answers a GET with where and how the request arrived."""

    def do_GET(self):
        seen = {
            "address": self.server.server_address[0],
            "path": self.path,
            "host": self.headers["host"],
            "key": self.headers["x-key"],
        }
        self.server.requests.append(seen)
        self.reply(200, seen)


class Greeter(StreamRequestHandler):
    """Speaks first, as SMTP and MySQL do, and then echoes."""

    def handle(self):
        self.wfile.write(GREETING)
        for line in self.rfile:
            self.wfile.write(line)


class Server(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, address, port, handler, certificate):
        self.address_family = socket.AF_INET6 if ":" in address else socket.AF_INET
        super().__init__((address, port), handler)
        self.requests = []
        self._tls = None
        if certificate:
            self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self._tls.load_cert_chain(certificate, key_of(certificate))

    def finish_request(self, request, client_address):
        with suppress(ConnectionError, ssl.SSLError):
            if self._tls:
                request = self._tls.wrap_socket(request, server_side=True)
            with request:
                super().finish_request(request, client_address)


class Servers:
    def __init__(self, namespace, image, cleanup):
        self._namespace, self._image, self._cleanup = namespace, image, cleanup

    def _serve(self, host, port, handler, certificate=None):
        with self._namespace.entered():
            server = self._cleanup.enter_context(Server(HOSTS[host], port, handler, certificate))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        self._cleanup.callback(server.shutdown)
        return server

    def http(self, host, port=80):
        return self._serve(host, port, Web)

    def https(self, host, certificate=None):
        return self._serve(host, 443, Web, certificate or self._image.certificate)

    def greeter(self, host, port):
        return self._serve(host, port, Greeter)

    def _start(self, *command):
        process = Process(*self._namespace.command(*command), env=environment())
        return self._cleanup.process(process)

    def mcp(self, host):
        script = Path(__file__).parents[1] / "programs/tool_server.py"
        certificate = self._image.certificate
        server = self._start(sys.executable, script, HOSTS[host], certificate, key_of(certificate))
        server.wait_until_listening()
        return server

    def redis(self, host):
        options = ("--bind", HOSTS[host], "--protected-mode", "no", "--save", "")
        server = self._start("redis-server", *options, "--dir", self._image.folder)
        wait_until(lambda: "Ready to accept connections" in server.tail(), "Redis")
