"""A stand-in for the LLM providers. The model's name says how the answer goes.

| model      | the answer                                             |
| ---------- | ------------------------------------------------------ |
| healthy    | whole                                                  |
| slow       | whole, a token every tenth of a second                 |
| broken     | 500                                                    |
| silent     | a stream's preamble and keep-alives, or nothing at all |
| stalled    | one token, then keep-alives                            |
| truncated  | one token, then a clean end                            |
| dropped    | one token and half an event, then a closed connection  |
| overloaded | one token, then the provider's own error event         |
"""

import json
import re
import select
import threading
import time
from contextlib import suppress
from socketserver import BaseRequestHandler

from tests.support.documents import Json
from tests.support.framing import LAST_CHUNK, chunk
from tests.support.llm import formats
from tests.support.llm.formats import Format
from tests.support.servers import Peer, Recording
from tests.support.waiting import PATIENCE


class Handler(Recording):
    server: "StandIn"

    def do_POST(self) -> None:
        request = json.loads(self.read_body())
        in_path = re.search(r"/models/(\w+):", self.path)
        model = in_path[1] if in_path else request["model"]
        self.server.requests.append(request)
        api = formats.for_path(self.path)
        if model == "broken":
            self.respond(500, api.error)
        elif request.get("stream") or "streamGenerateContent" in self.path:
            self.stream(api, model)
        elif model == "silent":
            self.stall(keep_alive=b"")
        else:
            self.respond(200, api.whole)

    def respond(self, status: int, document: Json) -> None:
        # So that a test's one failing call is one failure, without turning the SDK's retries off.
        self.reply_json(status, document, {"x-should-retry": "false"})

    def chunk(self, data: bytes) -> None:
        if data:
            self.wfile.write(chunk(data))

    def begin_stream(self, api: Format) -> None:
        self.send_response(200)
        self.send_header("content-type", api.content_type)
        self.send_header("transfer-encoding", "chunked")
        self.end_headers()
        self.chunk(api.preamble)

    def stream(self, api: Format, model: str) -> None:
        self.begin_stream(api)
        first, *rest = map(api.token, formats.TOKENS)
        if model != "silent":
            self.chunk(first)
        match model:
            case "silent" | "stalled":
                return self.stall(api.keep_alive)
            case "dropped":
                self.chunk(first[: len(first) // 2])
                self.close_connection = True
                return
            case "overloaded":
                self.chunk(api.error_event)
            case "healthy" | "slow":
                for token in rest:
                    time.sleep(0.1 if model == "slow" else 0)
                    self.chunk(token)
                self.chunk(api.ending)
        self.wfile.write(LAST_CHUNK)

    def stall(self, keep_alive: bytes) -> None:
        self.close_connection = True
        deadline = time.monotonic() + PATIENCE
        with suppress(ConnectionError):
            while not select.select([self.connection], [], [], 0.05)[0]:
                if time.monotonic() > deadline:
                    return
                self.chunk(keep_alive)
        self.server.abandoned.set()


class StandIn(Peer):
    def __init__(self, handler: type[BaseRequestHandler] = Handler, port: int = 0) -> None:
        self.abandoned = threading.Event()
        super().__init__(handler, port=port)
