"""An operator's view of a sidecar whose calls succeed or fail on demand."""

import json
from subprocess import CompletedProcess
from typing import Any

from tests.support.documents import Json
from tests.support.forwarding import Network
from tests.support.http import Headers, post_json
from tests.support.mcp.json_rpc import RpcHandler, internal_error, post_call
from tests.support.proxy import STAYS_OPEN, Proxy, fuseline
from tests.support.servers import Peer


class Tools(RpcHandler):
    """An MCP server that echoes a call's arguments, or fails if they hold `fail`."""

    def outcome(self, call: Json) -> Json:
        arguments = call["params"]["arguments"]
        if "fail" in arguments:
            return internal_error(json.dumps(arguments))
        return {"result": {"content": [], "structuredContent": arguments}}


class Operated(Proxy):
    """Two failures open a circuit."""

    def __init__(self, net: Network, *flags: str, **settings: object) -> None:
        self.tools = net.cleanup.enter_context(Peer(Tools))
        upstream = {"url": self.tools.url, "breaker": {**STAYS_OPEN, "failure_threshold": 2}}
        super().__init__(net.folder, {**upstream, **settings}, {}, *flags)
        net.cleanup.push(self)
        self.admin = f"127.0.0.1:{self.port_of('admin')}"

    def command(self, *arguments: str, **options: Any) -> CompletedProcess[str]:
        return fuseline(*arguments, "--admin", self.admin, **options)

    def post(self, path: str, document: object, headers: Headers | None = None) -> Any:
        return post_json(f"http://127.0.0.1:{self.port}{path}", document, headers).json()

    def call(
        self,
        tool: str,
        headers: Headers | None = None,
        meta: Json | None = None,
        path: str = "/up",
        **arguments: object,
    ) -> int | None:
        """Returns the JSON-RPC error's code, or None."""
        params = {"name": tool, "arguments": arguments, "_meta": meta or {}}
        answer = post_call(f"http://127.0.0.1:{self.port}{path}", "tools/call", params, headers)
        code: int | None = answer.json().get("error", {}).get("code")
        return code

    def trip(self, tool: str) -> None:
        assert [self.call(tool, fail=True) for _ in range(2)] == [-32603] * 2
        self.wait_for_circuit(f"up/tool/{tool}", state="OPEN")
