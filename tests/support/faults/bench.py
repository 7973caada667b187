"""The binary under a memory cap, and servers on the test's own event loop."""

import asyncio
import os
import resource
import signal
import ssl
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path

from tests.support.documents import Json
from tests.support.faults.wire import LINE_LIMIT, Wire
from tests.support.metrics import samples_of
from tests.support.process import memory_of
from tests.support.proxy import Proxy

KIB, MIB = 1 << 10, 1 << 20
# The default limits.max_buffered, and as much again for everything else.
HEADROOM = 256 * MIB

# Calls by upstream, tool or model, and outcome.
Outcomes = Counter[tuple[str, str, str]]


class Capped(Proxy):
    def __init__(self, folder: Path, upstreams: Json, sections: Json) -> None:
        super().__init__(folder, {}, {"upstreams": upstreams, "workers": 2, **sections})
        self._pid = self._child.pid
        # Relative, since stacks and the allocator's reserves count though they are untouched.
        self.limit(resource.RLIMIT_DATA, self.memory("VmData") + HEADROOM)
        self.limit(resource.RLIMIT_CORE, 0)
        # The allocator's reserves could hold far more than that, so the peak is checked too.
        self._cap = self.memory("VmRSS") + HEADROOM

    def limit(self, which: int, soft: int) -> int:
        """Returns the limit that it replaces."""
        return resource.prlimit(self._pid, which, (soft, resource.prlimit(self._pid, which)[1]))[0]

    def memory(self, field: str = "RssAnon") -> int:
        return memory_of(self._pid, field)

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self._pid}/fd"))

    def samples(self) -> list[str]:
        return [line for line in self.get("/metrics").splitlines() if not line.startswith("#")]

    def outcomes(self) -> Outcomes:
        counts = Outcomes()
        for labels, value in samples_of(self.get("/metrics"), "fuseline_requests_total"):
            key = labels["upstream"], labels["tool"] or labels["model"], labels["outcome"]
            counts[key] += int(value)
        return counts

    def hang_up(self, **sections: object) -> None:
        """Asks for a reload, and does not wait for it."""
        self.edit(**sections)
        self._child.send_signal(signal.SIGHUP)

    def check_log(self) -> None:
        """Then forgets it, or a long run would fill the test's own memory."""
        assert self.running, self.tail()
        assert not [line for line in self._output if "panicked" in line]
        assert self.memory("VmHWM") <= self._cap
        del self._output[:-40], self._records[:]


class Bench:
    def __init__(self, folder: Path, runner: asyncio.Runner, cleanup: ExitStack) -> None:
        self.folder, self.run, self.cleanup = folder, runner.run, cleanup
        # The proxy's connections to any of the servers.
        self.accepted: set[Wire] = set()

    def serve(
        self, handle: Callable[[Wire], Awaitable[object]], tls: ssl.SSLContext | None = None
    ) -> int:
        async def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            self.accepted.add(wire := Wire(reader, writer))
            try:
                await handle(wire)
            except asyncio.CancelledError:
                wire.reset()
            finally:
                wire.close()
                self.accepted.discard(wire)

        options: Json = {"ssl": tls, "limit": LINE_LIMIT, "backlog": 1024}
        server = self.run(asyncio.start_server(connected, "127.0.0.1", 0, **options))
        self.cleanup.callback(server.close)
        return int(server.sockets[0].getsockname()[1])

    def proxy(self, upstreams: Json, **sections: object) -> Capped:
        proxy = Capped(self.folder, upstreams, sections)
        self.cleanup.callback(proxy.kill)
        self.cleanup.callback(proxy.check_log)
        return proxy
