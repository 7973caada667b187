"""Loopback servers for the watch tests."""

import asyncio
import json
import queue
import socket
import ssl
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from kube.charts import new_config_map, run


class FailingUpstream(ThreadingHTTPServer):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(500)

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


class FakeApi(ThreadingHTTPServer):
    """Lists and watches one ConfigMap, and forgets old versions when told to."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            api, query = self.server, dict(parse_qsl(urlsplit(self.path).query))
            self.send_response(200)
            self.send_header("content-type", "application/json")
            self.end_headers()
            if query.get("watch") != "true":
                self.write({"metadata": {"resourceVersion": api.version}, "items": [api.item]})
                return
            events = queue.SimpleQueue()
            api.watches.append((query["resourceVersion"], events))
            while event := events.get():
                self.write(event)

        def write(self, item):
            with suppress(OSError):
                self.wfile.write(json.dumps(item).encode() + b"\n")

    def __init__(self, text):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.version, self.watches = "0", []
        self.store(text)
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def kubeconfig(self):
        server = f"http://127.0.0.1:{self.server_port}"
        return {
            "current-context": "fake",
            "contexts": [{"name": "fake", "context": {"cluster": "fake", "user": "fake"}}],
            "clusters": [{"name": "fake", "cluster": {"server": server}}],
            "users": [{"name": "fake", "user": {}}],
        }

    def store(self, text):
        """An edit that only a list reveals."""
        self.version, self.item = str(int(self.version) + 1), new_config_map(text)
        self.item["metadata"]["resourceVersion"] = self.version

    def edit(self, text):
        self.store(text)
        self._tell({"type": "MODIFIED", "object": self.item})

    def expire(self):
        status = {"kind": "Status", "status": "Failure", "reason": "Expired", "code": 410}
        self._tell({"type": "ERROR", "object": {**status, "message": "too old resource version"}})
        self._tell(None)

    def _tell(self, event):
        for _, events in self.watches:
            events.put(event)

    def stop(self):
        self.shutdown()
        self._tell(None)
        self.server_close()


class Relay:
    """Carries bytes to an API server. Stopping it cuts every connection, and refuses new ones.

    It has a certificate of its own because a test server's is often a self-signed CA, which
    rustls does not accept from a server.
    """

    def __init__(self, target, authority, folder):
        self.certificate, key = folder / "relay.crt", folder / "relay.key"
        request = (
            "req -x509 -newkey rsa:2048 -nodes -subj /CN=relay"
            " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
        )
        run("openssl", *request.split(), "-keyout", key, "-out", self.certificate)
        self._near = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._near.load_cert_chain(self.certificate, key)
        self._far = ssl.create_default_context(cadata=authority)
        self._target = target
        self.port = 0
        self.start()

    def start(self):
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self.port = self._listener.getsockname()[1]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(),), daemon=True)
        self._thread.start()

    def stop(self):
        self._stopping.set()
        self._thread.join()

    async def _serve(self):
        server = await asyncio.start_server(self._carry, sock=self._listener, ssl=self._near)
        await asyncio.to_thread(self._stopping.wait)
        # On return, asyncio.run cancels every connection's task.
        server.close()

    async def _carry(self, near_reader, near_writer):
        far_reader, far_writer = await asyncio.open_connection(*self._target, ssl=self._far)
        with suppress(asyncio.CancelledError):
            await asyncio.gather(
                self._copy(near_reader, far_writer), self._copy(far_reader, near_writer)
            )

    @staticmethod
    async def _copy(reader, writer):
        try:
            with suppress(OSError):
                while data := await reader.read(65536):
                    writer.write(data)
                    await writer.drain()
        finally:
            writer.transport.abort()
