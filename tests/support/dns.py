"""A name server, so that only the proxy can resolve a test's host names."""

import socket
import struct
from collections.abc import Sequence
from socketserver import BaseRequestHandler, UDPServer

from tests.support.ports import HOST
from tests.support.servers import Background

HEADER_SIZE = 12
NOERROR, SERVFAIL, NXDOMAIN = 0, 2, 3


def question_of(query: bytes) -> bytes:
    return query[HEADER_SIZE : query.index(0, HEADER_SIZE) + 5]


def wants_ipv4(query: bytes) -> bool:
    return question_of(query)[-4:-2] == b"\0\1"


def reply_to(query: bytes, hosts: Sequence[str], code: int = NOERROR, ttl: int = 60) -> bytes:
    """`hosts` are IPv4 addresses, so a query for any other type gets no record."""
    hosts = hosts if wants_ipv4(query) else []
    header = query[:2] + struct.pack("!5H", 0x8180 | code, 1, len(hosts), 0, 0)
    records = (struct.pack("!3HIH", 0xC00C, 1, 1, ttl, 4) + socket.inet_aton(it) for it in hosts)
    return header + question_of(query) + b"".join(records)


class Lookup(BaseRequestHandler):
    server: "NameServer"

    def handle(self) -> None:
        query, channel = self.request
        hosts = self.server.hosts
        if not hosts and wants_ipv4(query):
            self.server.failures += 1
        channel.sendto(reply_to(query, hosts, NOERROR if hosts else SERVFAIL), self.client_address)


class NameServer(Background, UDPServer):
    """Answers every name with `hosts`, as a headless Service does, and fails if there are none."""

    def __init__(self, hosts: Sequence[str] = (HOST,)) -> None:
        self.hosts = hosts
        self.failures = 0
        super().__init__(Lookup)
