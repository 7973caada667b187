"""Starts a fleet: its pods, the Redis that they share, and an upstream behind them."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from queue import SimpleQueue
from tempfile import mkdtemp

from tests.support.documents import Json
from tests.support.fleet.load import Load, Send
from tests.support.fleet.pod import Pod
from tests.support.http import exchange
from tests.support.redis import Redis
from tests.support.servers import Peer, Recording
from tests.support.waiting import wait_until


class Answer(Recording):
    """Fails under /fail. Under /gate it waits to be given a status. /begin starts a session."""

    server: "Upstream"

    def do_GET(self) -> None:
        self.record()
        status = 500 if self.path.startswith("/fail") else 200
        if self.path.startswith("/gate"):
            gate: SimpleQueue[int] = SimpleQueue()
            self.server.gates.append(gate)
            status = gate.get()
        session = {"mcp-session-id": uuid.uuid4().hex} if self.path.startswith("/begin") else {}
        self.reply(status, headers=session)

    do_POST = do_DELETE = do_GET


class Upstream(Peer):
    def __init__(self) -> None:
        self.gates: list[SimpleQueue[int]] = []
        super().__init__(Answer)

    def settings(self, **settings: object) -> Json:
        return {"url": self.url, **settings}

    def release(self, status: int) -> None:
        for _ in range(len(self.gates)):
            self.gates.pop(0).put(status)


class Rig:
    """Starts a test's servers and pods, and leaves their ending to `cleanup`."""

    def __init__(self, folder: Path, cleanup: ExitStack) -> None:
        self._folder = folder
        self.cleanup = cleanup

    def redis(self) -> Redis:
        return Redis(self._folder, self.cleanup)

    def upstream(self) -> Upstream:
        return self.cleanup.enter_context(Upstream())

    def pods(
        self, upstreams: Json, redis: Redis | None, count: int = 10, **shared: object
    ) -> list[Pod]:
        sections: Json = {"upstreams": upstreams, "workers": 1}
        if redis:
            # A busy machine must not pass for an outage of Redis.
            sections["shared"] = {"redis": f"redis://127.0.0.1:{redis.port}", "timeout": "5s"}
            sections["shared"] |= shared
        pods = []
        for _ in range(count):
            pod = Pod(Path(mkdtemp(dir=self._folder)), {}, sections)
            pods.append(self.cleanup.enter_context(pod))
        if redis and redis.process:
            for pod in pods:
                pod.wait_for_redis()
        return pods

    @contextmanager
    def load(
        self,
        pods: Sequence[Pod],
        path: str,
        pause: float,
        gated: Upstream | None = None,
        send: Send = exchange,
    ) -> Iterator[Load]:
        """Calls that wait at the `gated` upstream are let go at the end."""
        load = Load(pods, path, pause, send)

        def ended() -> bool:
            if gated:
                gated.release(200)
            return load.ended()

        try:
            yield load
        finally:
            load.stop()
            wait_until(ended, "the callers to end")
