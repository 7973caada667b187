"""Loopback ports, for the cases in which a server cannot just bind port 0 and say what it got."""

import socket
from contextlib import ExitStack

HOST = "127.0.0.1"


def hold_port(cleanup: ExitStack, reusable: bool = False) -> int:
    """A port that refuses connections, and that nothing else can take until `cleanup` ends.

    A server of the caller's own can come and go on one that is `reusable`.
    """
    holder = cleanup.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, reusable)
    holder.bind((HOST, 0))
    return int(holder.getsockname()[1])


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        return [hold_port(held) for _ in range(count)]
