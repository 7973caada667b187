"""A sidecar in front of an MCP server whose tools fail on request."""

import json
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler

from support.process import PATIENCE
from support.proxy import Proxy

THRESHOLD = 2


class Tools(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        call = json.loads(self.rfile.read(int(self.headers["content-length"])))
        if call["params"]["arguments"]["fail"]:
            outcome = {"error": {"code": -32603, "message": "broken"}}
        else:
            outcome = {"result": {"content": []}}
        body = json.dumps({"jsonrpc": "2.0", "id": call["id"], **outcome}).encode()
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Sidecar(Proxy):
    def __init__(self, folder, server, *flags):
        breaker = {"failure_threshold": THRESHOLD, "recovery_timeout": "100s"}
        upstream = {"url": server.url("127.0.0.1"), "protocol": "mcp", "breaker": breaker}
        super().__init__(folder, upstream, {}, *flags)
        self.page_url = f"{self._admin}/"

    def call(self, tool, fail=False):
        """Whether the tool gave a result."""
        params = {"name": tool, "arguments": {"fail": fail}}
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params})
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)) as connection:
            connection.request("POST", "/up/mcp", body, {"content-type": "application/json"})
            return "result" in json.load(connection.getresponse())

    def trip(self, tool):
        for _ in range(THRESHOLD):
            self.call(tool, fail=True)

    def edit(self, **sections):
        """Unlike `reload`, this does not expect the edit to be accepted."""
        self._config.update(sections)
        self._save()
