"""Bare JSON-RPC, for the tests that need an MCP call's shape but no SDK."""

import json

from tests.support.documents import Json
from tests.support.http import Headers, Response, post_json
from tests.support.servers import Recording


def post_call(url: str, method: str, params: Json, headers: Headers | None = None) -> Response:
    return post_json(url, {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}, headers)


def internal_error(message: str = "broken") -> Json:
    return {"error": {"code": -32603, "message": message}}


class RpcHandler(Recording):
    def outcome(self, call: Json) -> Json:
        """The answer's `result` or `error` member."""
        raise NotImplementedError

    def do_POST(self) -> None:
        call = json.loads(self.record())
        self.reply_json(200, {"jsonrpc": "2.0", "id": call["id"], **self.outcome(call)})
