"""What a forward proxy talks to: web servers, a name server and another proxy, all on loopback."""

import select
import socket
import ssl
import struct
import subprocess
import threading
from contextlib import closing, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler
from socketserver import BaseRequestHandler, ThreadingTCPServer, UDPServer
from urllib.parse import urlsplit

from support.process import PATIENCE

NAMES = ("localhost", "api.test", "other.test", "www.other.test")


class PublicCa:
    """Stands for a public authority, with one server certificate for all of `NAMES`."""

    def __init__(self, folder):
        self.file = folder / "public-ca.crt"
        config, leaf = folder / "openssl.cnf", folder / "server.crt"
        config.write_text("[req]\ndistinguished_name = dn\n[dn]\n")

        def make(path, *extensions, signer=()):
            command = ["openssl", "req", "-x509", "-config", config, "-nodes", "-days", "2"]
            command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", *signer]
            command += ["-subj", f"/CN={path.stem}"]
            command += ["-out", path, "-keyout", path.with_suffix(".key")]
            command += [part for extension in extensions for part in ("-addext", extension)]
            subprocess.run(command, check=True, capture_output=True)

        make(self.file, "basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign")
        names = ",".join(f"DNS:{name}" for name in NAMES)
        signer = ("-CA", self.file, "-CAkey", self.file.with_suffix(".key"))
        make(leaf, f"subjectAltName={names}", signer=signer)
        self.server_certificate = ssl.PEM_cert_to_DER_cert(leaf.read_text())
        self.server_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.server_context.load_cert_chain(leaf, leaf.with_suffix(".key"))


class Background:
    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.port = self.server_address[1]
        threading.Thread(target=self.serve_forever, args=[0.005], daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


class Peer(Background, ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, handler, tls=None):
        self.tls = tls
        self.requests = []
        super().__init__(handler)

    def finish_request(self, request, address):
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Some tests refuse the certificate on purpose.
        with suppress(OSError):
            wrapped = self.tls.wrap_socket(request, server_side=True) if self.tls else request
            with wrapped:
                super().finish_request(wrapped, address)

    def url(self, host="api.test"):
        return f"{'https' if self.tls else 'http'}://{host}:{self.port}"


class Recording(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def record(self):
        headers = {name.lower(): ", ".join(self.headers.get_all(name)) for name in self.headers}
        body = self.rfile.read(int(headers.get("content-length", 0)))
        self.server.requests.append({"line": f"{self.command} {self.path}", **headers})
        return body

    def reply(self, status, body=b""):
        self.send_response(status)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Site(Recording):
    """Echoes the body, with a 500 if the path ends in /fail."""

    def do_GET(self):
        self.reply(500 if self.path.endswith("/fail") else 200, self.record())

    do_POST = do_GET


def relay(near, far):
    """One thread serves both directions, since a TLS socket cannot be shared between two."""
    with far:
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while ready := select.select([near, far], [], [], PATIENCE)[0]:
            for source in ready:
                if not (data := source.recv(1 << 16)):
                    return
                (far if source is near else near).sendall(data)


def relay_to(port):
    class Relay(BaseRequestHandler):
        def handle(self):
            relay(self.request, socket.create_connection(("127.0.0.1", port)))

    return Relay


class CorporateProxy(Recording):
    """Wants `server.authorization`, and takes every host for loopback."""

    def admit(self):
        body = self.record()
        if self.headers["proxy-authorization"] == self.server.authorization:
            return body
        self.reply(407)

    def do_CONNECT(self):
        if self.admit() is not None:
            far = socket.create_connection(("127.0.0.1", urlsplit(f"//{self.path}").port))
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            self.close_connection = True
            relay(self.connection, far)

    def do_GET(self):
        if (body := self.admit()) is not None:
            url = urlsplit(self.path)
            del self.headers["proxy-authorization"]
            with closing(HTTPConnection("127.0.0.1", url.port, timeout=PATIENCE)) as far:
                far.request(self.command, url.path, body or None, dict(self.headers))
                response = far.getresponse()
                self.reply(response.status, response.read())

    do_POST = do_GET


class Lookup(BaseRequestHandler):
    def handle(self):
        query, channel = self.request
        end = query.index(0, 12) + 5
        wants_ipv4 = query[end - 4 : end - 2] == b"\0\1"
        head = query[:2] + struct.pack("!5H", 0x8180, 1, wants_ipv4, 0, 0)
        answer = struct.pack("!3HIH4B", 0xC00C, 1, 1, 60, 4, 127, 0, 0, 1)
        channel.sendto(head + query[12:end] + answer * wants_ipv4, self.client_address)


class NameServer(Background, UDPServer):
    """Answers 127.0.0.1 for every name."""

    def __init__(self):
        super().__init__(Lookup)
