"""Loopback servers for the watch tests."""

import asyncio
import json
import queue
import socket
import ssl
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from tests.support.certificates import make_certificate, server_context
from tests.support.documents import Json
from tests.support.kube.charts import new_config_map
from tests.support.servers import Peer, Recording

# None ends the watch.
Events = queue.SimpleQueue[Json | None]


class Failing(Recording):
    def do_GET(self) -> None:
        self.send_error(500)


class ApiHandler(Recording):
    # A watch has no length, and ends with its connection.
    protocol_version = "HTTP/1.0"
    server: "FakeApi"

    def do_GET(self) -> None:
        api, query = self.server, dict(parse_qsl(urlsplit(self.path).query))
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.end_headers()
        if query.get("watch") != "true":
            self.write({"metadata": {"resourceVersion": api.version}, "items": [api.item]})
            return
        events = Events()
        api.watches.append((query["resourceVersion"], events))
        while event := events.get():
            self.write(event)

    def write(self, item: Json) -> None:
        with suppress(OSError):
            self.wfile.write(json.dumps(item).encode() + b"\n")


class FakeApi(Peer):
    """Lists and watches one ConfigMap, and forgets old versions when told to."""

    def __init__(self, text: str) -> None:
        self.version = "0"
        self.watches: list[tuple[str, Events]] = []
        self.store(text)
        super().__init__(ApiHandler)

    def kubeconfig(self) -> Json:
        return {
            "current-context": "fake",
            "contexts": [{"name": "fake", "context": {"cluster": "fake", "user": "fake"}}],
            "clusters": [{"name": "fake", "cluster": {"server": self.url}}],
            "users": [{"name": "fake", "user": {}}],
        }

    def store(self, text: str) -> None:
        """An edit that only a list reveals."""
        self.version, self.item = str(int(self.version) + 1), new_config_map(text)
        self.item["metadata"]["resourceVersion"] = self.version

    def edit(self, text: str) -> None:
        self.store(text)
        self._tell({"type": "MODIFIED", "object": self.item})

    def expire(self) -> None:
        status = {"kind": "Status", "status": "Failure", "reason": "Expired", "code": 410}
        self._tell({"type": "ERROR", "object": {**status, "message": "too old resource version"}})
        self._tell(None)

    def _tell(self, event: Json | None) -> None:
        for _, events in self.watches:
            events.put(event)

    def stop(self) -> None:
        super().stop()
        self._tell(None)


class Relay:
    """Carries bytes to an API server. Stopping it cuts every connection, and refuses new ones.

    It has a certificate of its own because a test server's is often a self-signed CA, which
    rustls does not accept from a server.
    """

    def __init__(self, target: tuple[str, int], authority: str, folder: Path) -> None:
        self.certificate = make_certificate(folder / "relay.crt")
        self._near = server_context(self.certificate)
        self._far = ssl.create_default_context(cadata=authority)
        self._target = target
        self.port = 0
        self.start()

    def start(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self.port = self._listener.getsockname()[1]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(),), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    async def _serve(self) -> None:
        server = await asyncio.start_server(self._carry, sock=self._listener, ssl=self._near)
        await asyncio.to_thread(self._stopping.wait)
        # On return, asyncio.run cancels every connection's task.
        server.close()

    async def _carry(
        self, near_reader: asyncio.StreamReader, near_writer: asyncio.StreamWriter
    ) -> None:
        far_reader, far_writer = await asyncio.open_connection(*self._target, ssl=self._far)
        with suppress(asyncio.CancelledError):
            await asyncio.gather(
                self._copy(near_reader, far_writer), self._copy(far_reader, near_writer)
            )

    @staticmethod
    async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError):
                while data := await reader.read(65536):
                    writer.write(data)
                    await writer.drain()
        finally:
            writer.transport.abort()
