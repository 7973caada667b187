"""The requests and replies of the MCP servers. `number` makes each one unlike the others."""

from tests.support.documents import Json
from tests.support.framing import EVENTS, JSON

from .calls import Reply, Request, event, post, whole

PATH = "/mcp"
ACCEPTED = Reply(202, JSON, ())


def request(server: str, number: int, method: str, params: Json) -> Request:
    message: Json = {"jsonrpc": "2.0", "id": number, "method": method, "params": params}
    return post(server, str(params.get("name", method)), PATH, message)


def result(number: int, value: Json) -> Reply:
    return whole(200, {"jsonrpc": "2.0", "id": number, "result": value})


def error(number: int, code: int, message: str) -> Reply:
    return whole(200, {"jsonrpc": "2.0", "id": number, "error": {"code": code, "message": message}})


def tool_call(server: str, tool: str, number: int, streamed: bool) -> tuple[Request, Reply]:
    sent = request(server, number, "tools/call", {"name": tool, "arguments": {"item": number}})
    value: Json = {"content": [{"type": "text", "text": f"item {number}"}]}
    if streamed:
        message: Json = {"jsonrpc": "2.0", "id": number, "result": value}
        return sent, Reply(200, EVENTS, (event(message, "message"),))
    return sent, result(number, value)


def side_traffic(server: str, number: int) -> list[tuple[Request, Reply]]:
    peer = {"name": "bench", "version": "1"}
    hello: Json = {"protocolVersion": "2025-11-25", "capabilities": {}}
    uri = f"file:///notes/{number}"
    methods: list[tuple[str, Json, Json]] = [
        ("initialize", hello | {"clientInfo": peer}, hello | {"serverInfo": peer}),
        ("ping", {}, {}),
        ("tools/list", {}, {"tools": []}),
        ("prompts/get", {"name": "summary"}, {"messages": []}),
        ("resources/read", {"uri": uri}, {"contents": [{"uri": uri, "text": "A note."}]}),
    ]
    return [
        (request(server, number, method, params), result(number, value))
        for method, params, value in methods
    ]


def cancellation(server: str, number: int) -> tuple[Request, Reply]:
    method = "notifications/cancelled"
    message: Json = {"jsonrpc": "2.0", "method": method, "params": {"requestId": number}}
    return post(server, method, PATH, message), ACCEPTED


def session_end(server: str) -> tuple[Request, Reply]:
    return Request(server, "DELETE", "DELETE", PATH), Reply(200, JSON, ())
