"""Two namespaces on one veth pair. Neither has a route to anywhere else."""

import ctypes
import os
import shlex
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from tests.support.commands import Argument, run

POD_ADDRESSES = ("192.0.2.2", "2001:db8::2")
API, API6 = "192.0.2.10", "2001:db8::10"
OTHER, OTHER6 = "192.0.2.20", "2001:db8::20"
HOSTS = {
    "localhost": "127.0.0.1",
    "api.test": API,
    "api6.test": API6,
    "other.test": OTHER,
    "other6.test": OTHER6,
}

CLONE_NEWNET = 0x40000000
libc = ctypes.CDLL(None, use_errno=True)


def _join(namespace: TextIO) -> None:
    if libc.setns(namespace.fileno(), CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Namespace:
    def __init__(self, role: str, mounts: Mapping[Path, Argument]) -> None:
        self.name = f"fuseline-{role}-{uuid.uuid4().hex[:8]}"
        self._mounts = mounts
        run("ip", "netns", "add", self.name)

    def delete(self) -> None:
        run("ip", "netns", "delete", self.name)

    def configure(self, addresses: Iterable[str]) -> None:
        # Duplicate address detection would hold IPv6 back for a second or two.
        lines = ["link set lo up", "link set eth0 addrgenmode none", "link set eth0 up"]
        for address in addresses:
            suffix = "/64 dev eth0 nodad" if ":" in address else "/24 dev eth0"
            lines.append(f"address add {address}{suffix}")
        run("ip", "-netns", self.name, "-batch", "-", stdin="\n".join(lines))

    def command(self, *command: Argument) -> tuple[Argument, ...]:
        """`ip netns exec` gives each command its own mounts, so these end with the command."""
        steps = [
            shlex.join(["mount", "--bind", "--read-only", str(source), str(target)])
            for target, source in self._mounts.items()
        ]
        script = " && ".join([*steps, 'exec "$@"'])
        return ("ip", "netns", "exec", self.name, "sh", "-c", script, "sh", *command)

    @contextmanager
    def entered(self, uid: int = 0) -> Iterator[None]:
        """Sockets that this thread makes meanwhile stay in the namespace, owned by `uid`."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            _join(there)
            libc.setfsuid(uid)
            try:
                yield
            finally:
                libc.setfsuid(0)
                _join(home)


def link(pod: Namespace, servers: Namespace) -> None:
    peer = ("peer", "name", "eth0", "netns", servers.name)
    run("ip", "-netns", pod.name, "link", "add", "eth0", "type", "veth", *peer)
    pod.configure(POD_ADDRESSES)
    servers.configure([API, API6, OTHER, OTHER6])
