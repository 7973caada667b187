"""Plain HTTP servers that can die and return at one address, and a name server that lists them."""

import struct
import threading
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection
from http.server import ThreadingHTTPServer
from socketserver import BaseRequestHandler, UDPServer
from urllib.parse import urlsplit

from support.peers import Background, Recording
from support.process import PATIENCE


def fetch(url, method="GET", body=None, headers=None):
    """The response, with its body as `text`."""
    parts = urlsplit(url)
    with closing(HTTPConnection(parts.netloc, timeout=PATIENCE)) as connection:
        connection.request(method, url.partition(parts.netloc)[2], body, headers or {})
        response = connection.getresponse()
        response.text = response.read().decode()
        return response


def shares(proxy, calls):
    """How many of these calls each replica answered. None may fail."""
    responses = [fetch(f"{proxy.url}/work") for _ in range(calls)]
    assert [response.status for response in responses] == [200] * calls
    return Counter(response.text for response in responses)


def is_in(proxy, address, state):
    return proxy.metric("fuseline_endpoint_state", endpoint=address, state=state) == 1


class Answer(Recording):
    # No connection outlives its request, so a stopped replica is wholly gone.
    protocol_version = "HTTP/1.0"

    def do_GET(self):
        self.record()
        replica = self.server.replica
        self.reply(500 if self.path in replica.broken else 200, replica.address.encode())


class Replica:
    """Answers with its own address, and with a 500 on the paths in `broken`."""

    def __init__(self, host="127.0.0.1", port=0):
        self.host, self.port = host, port
        self.broken = set()
        self.requests = []
        self.start()
        self.address = f"{host}:{self.port}"
        self.url = f"http://{self.address}"

    def start(self):
        self._server = ThreadingHTTPServer((self.host, self.port), Answer)
        self._server.replica, self._server.requests = self, self.requests
        self.port = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=[0.005], daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()


class Listing(BaseRequestHandler):
    def handle(self):
        query, channel = self.request
        end = query.index(0, 12) + 5
        hosts = self.server.hosts
        code = 0 if hosts else 2  # SERVFAIL
        if query[end - 4 : end - 2] != b"\0\1":
            hosts = []
        elif not hosts:
            self.server.failures += 1
        reply = query[:2] + struct.pack("!5H", 0x8180 | code, 1, len(hosts), 0, 0) + query[12:end]
        for host in hosts:
            reply += struct.pack("!3HIH4B", 0xC00C, 1, 1, 60, 4, *map(int, host.split(".")))
        channel.sendto(reply, self.client_address)


class HeadlessService(Background, UDPServer):
    """Answers every name with `hosts`, and fails while there are none."""

    def __init__(self):
        self.hosts = []
        self.failures = 0
        super().__init__(Listing)
