"""A sidecar for the live page, in front of an MCP server whose tools and routes fail on request."""

from pathlib import Path

from tests.support.documents import Json
from tests.support.http import fetch
from tests.support.mcp.json_rpc import RpcHandler, internal_error, post_call
from tests.support.proxy import Proxy
from tests.support.servers import Peer

THRESHOLD = 2


class Tools(RpcHandler):
    def outcome(self, call: Json) -> Json:
        arguments = call["params"]["arguments"]
        if arguments["fail"]:
            return internal_error()
        return {"result": {"content": [], "isError": arguments.get("is_error", False)}}

    def do_GET(self) -> None:
        self.reply_json(500 if self.path.endswith("?fail") else 200, {})


class Sidecar(Proxy):
    def __init__(self, folder: Path, server: Peer, *flags: str) -> None:
        # Writing `recovery_timeout` turns early probes off, so an open circuit refuses everything.
        breaker = {"failure_threshold": THRESHOLD, "recovery_timeout": "100s"}
        upstream = {"url": server.url, "protocol": "mcp", "breaker": breaker}
        super().__init__(folder, upstream, {}, *flags)
        self.page_url = f"{self.status_url}/"

    def call(
        self, name: str, fail: bool = False, method: str = "tools/call", **arguments: object
    ) -> bool:
        """Whether the tool, or the prompt, gave a result."""
        params = {"name": name, "arguments": {"fail": fail, **arguments}}
        return "result" in post_call(f"{self.url}/mcp", method, params).json()

    def download(self, path: str, fail: bool = False) -> bool:
        """Whether the server gave the file."""
        return fetch(f"{self.url}{path}{'?fail' if fail else ''}").status == 200

    def probe_early(self, **settings: object) -> None:
        self.reconfigure(breaker={"failure_threshold": THRESHOLD}, **settings)

    def trip(self, tool: str) -> None:
        for _ in range(THRESHOLD):
            self.call(tool, fail=True)
