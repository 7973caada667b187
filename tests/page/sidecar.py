"""A sidecar in front of an MCP server whose tools and routes fail on request."""

import json
from http.server import BaseHTTPRequestHandler

from support.operating import request
from support.proxy import Proxy

THRESHOLD = 2


class Tools(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        call = json.loads(self.rfile.read(int(self.headers["content-length"])))
        arguments = call["params"]["arguments"]
        if arguments["fail"]:
            outcome = {"error": {"code": -32603, "message": "broken"}}
        else:
            outcome = {"result": {"content": [], "isError": arguments.get("is_error", False)}}
        self.reply(200, {"jsonrpc": "2.0", "id": call["id"], **outcome})

    def do_GET(self):
        self.reply(500 if self.path.endswith("?fail") else 200, {})

    def reply(self, status, document):
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Sidecar(Proxy):
    def __init__(self, folder, server, *flags):
        # Writing `recovery_timeout` turns early probes off, so an open circuit refuses everything.
        breaker = {"failure_threshold": THRESHOLD, "recovery_timeout": "100s"}
        upstream = {"url": server.url("127.0.0.1"), "protocol": "mcp", "breaker": breaker}
        super().__init__(folder, upstream, {}, *flags)
        self.page_url = f"{self._admin}/"

    def call(self, name, fail=False, method="tools/call", **arguments):
        """Whether the tool, or the prompt, gave a result."""
        params = {"name": name, "arguments": {"fail": fail, **arguments}}
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
        _, text = request(self.port, "POST", "/up/mcp", body, {"content-type": "application/json"})
        return "result" in json.loads(text)

    def download(self, path, fail=False):
        """Whether the server gave the file."""
        return request(self.port, "GET", f"/up{path}{'?fail' if fail else ''}")[0] == 200

    def probe_early(self, **settings):
        self.reconfigure(breaker={"failure_threshold": THRESHOLD}, **settings)

    def trip(self, tool):
        for _ in range(THRESHOLD):
            self.call(tool, fail=True)

    def edit(self, **sections):
        """Unlike `reload`, this does not expect the edit to be accepted."""
        self._config.update(sections)
        self._save()
