"""The binary under a memory cap, and servers on the test's own event loop."""

import asyncio
import os
import re
import resource
import signal
from collections import Counter
from pathlib import Path

from wire import LINE_LIMIT, Wire

from support.proxy import Proxy

KIB, MIB = 1 << 10, 1 << 20
# The default limits.max_buffered, and as much again for everything else.
HEADROOM = 256 * MIB


class Capped(Proxy):
    def __init__(self, folder, upstreams, sections):
        super().__init__(folder, None, {"upstreams": upstreams, "workers": 2, **sections})
        self._pid = self._child.pid
        # Relative, since stacks and the allocator's reserves count though they are untouched.
        self.limit(resource.RLIMIT_DATA, self.memory("VmData") + HEADROOM)
        self.limit(resource.RLIMIT_CORE, 0)
        # The allocator's reserves could hold far more than that, so the peak is checked too.
        self._cap = self.memory("VmRSS") + HEADROOM

    def limit(self, which, soft):
        """Returns the limit that it replaces."""
        return resource.prlimit(self._pid, which, (soft, resource.prlimit(self._pid, which)[1]))[0]

    def memory(self, field="RssAnon"):
        status = Path(f"/proc/{self._pid}/status").read_text()
        return int(re.search(rf"{field}:\s+(\d+) kB", status)[1]) * KIB

    def descriptors(self):
        return len(os.listdir(f"/proc/{self._pid}/fd"))

    def samples(self):
        return [line for line in self._get("/metrics").splitlines() if not line.startswith("#")]

    def outcomes(self):
        """Calls by upstream, tool or model, and outcome."""
        counts = Counter()
        for line in self.samples():
            if line.startswith("fuseline_requests_total{"):
                labels = dict(re.findall(r'(\w+)="([^"]*)"', line))
                key = labels["upstream"], labels["tool"] or labels["model"], labels["outcome"]
                counts[key] += int(float(line.split()[-1]))
        return counts

    def hang_up(self, **sections):
        """Asks for a reload, and does not wait for it."""
        self._config.update(sections)
        self._save()
        self._child.send_signal(signal.SIGHUP)

    def text(self):
        return self._file.read_text()

    def rewrite(self, text):
        draft = self._file.with_suffix(".draft")
        draft.write_text(text)
        draft.replace(self._file)

    def check_log(self):
        """Then forgets it, or a long run would fill the test's own memory."""
        assert self.running, self.tail()
        assert not [line for line in self._output if "panicked" in line]
        assert self.memory("VmHWM") <= self._cap
        del self._output[:-40], self._records[:]


class Bench:
    def __init__(self, folder, runner, cleanup):
        self.folder, self.run, self.cleanup = folder, runner.run, cleanup
        # The proxy's connections to any of the servers.
        self.accepted = set()

    def serve(self, handle, tls=None):
        async def connected(reader, writer):
            self.accepted.add(wire := Wire(reader, writer))
            try:
                await handle(wire)
            except asyncio.CancelledError:
                wire.reset()
            finally:
                wire.close()
                self.accepted.discard(wire)

        options = {"ssl": tls, "limit": LINE_LIMIT, "backlog": 1024}
        server = self.run(asyncio.start_server(connected, "127.0.0.1", 0, **options))
        self.cleanup.callback(server.close)
        return server.sockets[0].getsockname()[1]

    def proxy(self, upstreams, **sections):
        proxy = Capped(self.folder, upstreams, sections)
        self.cleanup.callback(proxy.kill)
        self.cleanup.callback(proxy.check_log)
        return proxy
