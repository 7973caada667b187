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
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from support import llm_formats
from support.process import PATIENCE


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        in_path = re.search(r"/models/(\w+):", self.path)
        model = in_path[1] if in_path else request["model"]
        self.server.requests.append(request)
        api = llm_formats.for_path(self.path)
        if model == "broken":
            self.reply(500, api.error)
        elif request.get("stream") or "streamGenerateContent" in self.path:
            self.stream(api, model)
        elif model == "silent":
            self.stall(keep_alive=b"")
        else:
            self.reply(200, api.whole)

    def reply(self, status, document):
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        # So that a test's one failing call is one failure, without turning the SDK's retries off.
        self.send_header("x-should-retry", "false")
        self.end_headers()
        self.wfile.write(body)

    def chunk(self, data):
        if data:
            self.wfile.write(b"%x\r\n%s\r\n" % (len(data), data))

    def begin_stream(self, api):
        self.send_response(200)
        self.send_header("content-type", api.content_type)
        self.send_header("transfer-encoding", "chunked")
        self.end_headers()
        self.chunk(api.preamble)

    def stream(self, api, model):
        self.begin_stream(api)
        first, *rest = map(api.token, llm_formats.TOKENS)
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
        self.wfile.write(b"0\r\n\r\n")

    def stall(self, keep_alive):
        self.close_connection = True
        deadline = time.monotonic() + PATIENCE
        with suppress(ConnectionError):
            while not select.select([self.connection], [], [], 0.05)[0]:
                if time.monotonic() > deadline:
                    return
                self.chunk(keep_alive)
        self.server.abandoned.set()


class StandIn(ThreadingHTTPServer):
    def __init__(self, handler=Handler, port=0):
        super().__init__(("127.0.0.1", port), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests = []
        self.abandoned = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()
