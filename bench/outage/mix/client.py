"""Makes one call as an official SDK would: once over MCP, and up to three times to a provider."""

import asyncio
import random
from contextlib import closing, suppress
from dataclasses import dataclass
from urllib.parse import unquote

from ..workload import LLM
from .calls import Call, Kind
from .server import Clock

# The OpenAI and Anthropic SDKs wait this long before each retry, less up to a quarter.
BACKOFF = (0.5, 1.0)
RETRIED_STATUSES = (408, 409, 429)


@dataclass(frozen=True)
class Response:
    status: int
    headers: dict[str, str]
    body: bytes


@dataclass(frozen=True)
class Attempt:
    began: float
    ended: float
    succeeded: bool
    status: int | None
    # The circuit or the cluster that refused the attempt, if the proxy did not forward it.
    refused_by: str | None


def request(index: int, call: Call, port: int) -> bytes:
    sent = call.request
    lines = [
        f"{sent.method} /{sent.server}{sent.path} HTTP/1.1",
        f"host: 127.0.0.1:{port}",
        "connection: close",
        "accept: application/json, text/event-stream",
        f"x-request-id: {index}",
    ]
    if sent.server != LLM:
        lines.append("mcp-protocol-version: 2025-11-25")
    if sent.body:
        lines += ["content-type: application/json", f"content-length: {len(sent.body)}"]
    return "\r\n".join([*lines, "", ""]).encode() + sent.body


def unchunk(rest: bytes) -> bytes:
    body = b""
    while rest:
        line, _, rest = rest.partition(b"\r\n")
        size = int(line, 16)
        body += rest[:size]
        rest = rest[size + 2 :]
    return body


def parse(received: bytes) -> Response | None:
    head, complete, body = received.partition(b"\r\n\r\n")
    if not complete:
        return None
    status_line, *lines = head.decode().split("\r\n")
    fields = (line.partition(":") for line in lines)
    headers = {name.lower(): value.strip() for name, _, value in fields}
    if headers.get("transfer-encoding") == "chunked":
        body = unchunk(body)
    return Response(int(status_line.split()[1]), headers, body)


async def exchange(index: int, call: Call, port: int) -> Response | None:
    with suppress(TimeoutError, ConnectionError):
        async with asyncio.timeout(call.patience):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            with closing(writer):
                writer.write(request(index, call, port))
                return parse(await reader.read())
    return None


def is_expected(call: Call, response: Response | None) -> bool:
    if response is None:
        return False
    return response.status == call.reply.status and response.body == b"".join(call.reply.pieces)


def refuser(call: Call, response: Response | None) -> str | None:
    if response is None:
        return None
    if response.headers.get("x-fuseline-reason") == "circuit_open":
        return unquote(response.headers["x-fuseline-circuit"])
    return call.request.server if response.body == b"no healthy upstream" else None


def wait_before_retry(response: Response | None, backoff: float) -> float | None:
    if response is None:
        return backoff
    if response.headers.get("x-should-retry") == "false":
        return None
    if response.status < 500 and response.status not in RETRIED_STATUSES:
        return None
    return float(response.headers.get("retry-after", 0)) or backoff


async def make(index: int, call: Call, port: int, clock: Clock) -> list[Attempt]:
    retries = BACKOFF if call.request.server == LLM and call.kind is not Kind.STOPPED else ()
    # Seeded, so that a call waits as long on every route.
    chance = random.Random(call.at)
    backoffs = [longest * chance.uniform(0.75, 1) for longest in retries]
    attempts = []
    while True:
        began = clock.now()
        response = await exchange(index, call, port)
        succeeded = not call.flaw and is_expected(call, response)
        status = response.status if response else None
        attempts.append(Attempt(began, clock.now(), succeeded, status, refuser(call, response)))
        wait = wait_before_retry(response, backoffs.pop(0)) if backoffs else None
        # An SDK would sleep for minutes, but an answer that late should not count as a success.
        if wait is None or wait > call.patience:
            return attempts
        await asyncio.sleep(wait)
