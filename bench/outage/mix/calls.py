"""A call: what the client sends, and what its server answers while it is up."""

import json
from dataclasses import dataclass
from enum import Enum

from tests.support.documents import Json
from tests.support.framing import EVENTS, JSON


class Kind(Enum):
    HEALTHY = "healthy tool and model calls"
    SIDE = "side traffic"
    MISTAKE = "callers' mistakes"
    STOPPED = "calls that the user stops"


@dataclass(frozen=True)
class Request:
    server: str
    # The tool, model or route that the request is for.
    name: str
    method: str
    path: str
    body: bytes = b""


@dataclass(frozen=True)
class Reply:
    status: int
    content_type: str
    pieces: tuple[bytes, ...]


@dataclass(frozen=True)
class Call:
    at: float
    kind: Kind
    request: Request
    reply: Reply
    # Seconds that the server spends on the reply.
    work: float
    # What is wrong with the call, in a few words.
    flaw: str = ""
    # Seconds until the caller hangs up. Far longer than any work, unless the user stops the call.
    patience: float = 10.0


def post(server: str, name: str, path: str, body: Json) -> Request:
    return Request(server, name, "POST", path, json.dumps(body).encode())


def whole(status: int, body: Json) -> Reply:
    return Reply(status, JSON, (json.dumps(body).encode(),))


def event(data: Json, name: object = None) -> bytes:
    label = f"event: {name}\n" if name else ""
    return f"{label}data: {json.dumps(data)}\n\n".encode()


def typed_events(*events: Json) -> Reply:
    return Reply(200, EVENTS, tuple(event(data, data["type"]) for data in events))
