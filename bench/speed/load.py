"""The callers."""

import json
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPResponse

from tests.support.ports import HOST

from .processes import BenchError
from .upstreams import EVENTS, Upstream

CHAT_PATH = "/up/v1/chat/completions"
JSON = {"Content-Type": "application/json"}
MCP = {
    **JSON,
    "Accept": "application/json, text/event-stream",
    "MCP-Protocol-Version": "2025-11-25",
    "Mcp-Session-Id": "0123456789abcdef" * 2,
}
RATE = 1000


@dataclass(frozen=True)
class Call:
    path: str
    headers: dict[str, str]
    body: str

    def wire(self) -> str:
        headers = {"Host": HOST, **self.headers, "Content-Length": len(self.body)}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"POST {self.path} HTTP/1.1\r\n{lines}\r\n{self.body}"


def tool_call(number: int = 0, path: str = "/up") -> Call:
    params = {"name": f"tool_{number:04}", "arguments": {"query": "weather in Paris", "limit": 3}}
    body = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
    return Call(path, MCP, json.dumps(body, separators=(",", ":")))


def chat(size: int) -> Call:
    # Real prompts have escapes, which a scanner cannot skip as it does plain text.
    line = 'The report says "revenue rose" in the third quarter, and lists the reasons below.\n'
    message = {"role": "user", "content": line * 24}
    messages = [message] * round(size / len(json.dumps(message)))
    return Call(CHAT_PATH, JSON, json.dumps({"messages": messages, "model": "big-model"}))


def expect_calls(upstream: Upstream, before: int, answered: int, in_flight: int = 0) -> None:
    reached = upstream.calls() - before
    if not answered <= reached <= answered + in_flight:
        raise BenchError(f"the upstream should have seen {answered} calls, and saw {reached}")


def flood(port: int, upstream: Upstream, calls: list[Call], connections: int, seconds: int) -> int:
    """Sends the calls in turn, as fast as they are answered. Returns how many were."""
    script = f"""
local calls, turn = {{{",".join(json.dumps(call.wire()) for call in calls)}}}, 0
function request() turn = turn % #calls + 1 return calls[turn] end
"""
    before = upstream.calls()
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as file:
        file.write(script)
        file.flush()
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "-s", file.name]
        report = subprocess.check_output([*command, f"http://{HOST}:{port}"], text=True)
    answered = int(re.findall(r"(\d+) requests in", report)[0])
    if not answered or "Non-2xx" in report or "Socket errors" in report:
        raise BenchError(f"calls failed:\n{report}")
    # Calls that wrk abandoned must land in this count and not in the next.
    time.sleep(0.05)
    expect_calls(upstream, before, answered, in_flight=2 * connections)
    return answered


def paced(port: int, call: Call, count: int, expected: bytes) -> list[float]:
    """Round trips in ms, one call each millisecond.

    h2load's rate timer ticks every 10 ms at best, so it would time bursts of ten.
    """
    request = call.wire().encode()
    times = []
    with socket.create_connection((HOST, port), timeout=10) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        began = time.perf_counter()
        for turn in range(count):
            time.sleep(max(0, began + turn / RATE - time.perf_counter()))
            sent = time.perf_counter()
            connection.sendall(request)
            answer = b""
            while not is_whole(answer):
                if not (part := connection.recv(65536)):
                    raise BenchError("the connection closed before its answer")
                arrived = time.perf_counter()
                answer += part
            times.append((arrived - sent) * 1000)
            if expected not in answer:
                raise BenchError(f"expected {expected!r} in {answer!r}")
    return times


def is_whole(answer: bytes) -> bool:
    head, gap, body = answer.partition(b"\r\n\r\n")
    return bool(gap) and len(body) >= int(re.findall(rb"(?i)content-length: *(\d+)", head)[0])


@contextmanager
def streams(port: int, upstream: Upstream, count: int, hold: bool) -> Iterator[list[HTTPResponse]]:
    """Token streams that have each delivered a first event. Held ones then stay silent."""
    messages = [{"role": "user", "content": "Tell a story."}]
    body = json.dumps({"stream": True, "messages": messages, "model": "big-model"}).encode()
    before = upstream.calls()
    with ExitStack() as stack:
        responses: list[HTTPResponse] = []
        while len(responses) < count:
            # In batches, to stay within every proxy's listen backlog.
            size = min(100, count - len(responses))
            batch = [HTTPConnection(HOST, port, timeout=20) for _ in range(size)]
            for connection in batch:
                stack.enter_context(closing(connection))
                connection.request("POST", CHAT_PATH + ("?hold" if hold else ""), body, JSON)
            responses += [connection.getresponse() for connection in batch]
        if not all(b"word" in response.readline() for response in responses):
            raise BenchError("a stream did not begin with a token")
        expect_calls(upstream, before, count)
        yield responses


def stream_tokens(port: int, upstream: Upstream, count: int) -> int:
    with streams(port, upstream, count, hold=False) as responses:
        if any(response.read().count(b"word") != EVENTS - 1 for response in responses):
            raise BenchError("a stream lost events")
    return count * EVENTS
