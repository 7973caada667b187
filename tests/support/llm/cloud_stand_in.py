"""A stand-in for Amazon Bedrock and Vertex AI. It has the models of `stand_in`, and these:

| model      | the answer                                               |
| ---------- | -------------------------------------------------------- |
| fragmented | whole, in pieces that are smaller than a frame's prelude |
| llama      | whole, in another vendor's format                        |
| rationed   | 429 for the key `greedy`, and whole for any other        |
| any other  | whole                                                    |
"""

import json
import re
from dataclasses import replace
from socketserver import BaseRequestHandler
from urllib.parse import unquote

from tests.support.llm import bedrock_formats, formats
from tests.support.llm.stand_in import Handler, StandIn

GREEDY = "greedy"
FAULTY_STREAMS = {"silent", "stalled", "truncated", "dropped", "overloaded"}
FORMATS = {
    "converse": bedrock_formats.CONVERSE,
    "converse-stream": bedrock_formats.CONVERSE,
    "invoke": bedrock_formats.INVOKE_CLAUDE,
    "invoke-with-response-stream": bedrock_formats.INVOKE_CLAUDE,
    "rawPredict": formats.ANTHROPIC,
    "streamRawPredict": formats.ANTHROPIC,
    "generateContent": formats.GEMINI,
    "streamGenerateContent": formats.GEMINI,
}


class CloudHandler(Handler):
    server: "CloudStandIn"
    model: str | None = None

    def do_POST(self) -> None:
        self.answer(self.read_body())

    def answer(self, body: bytes) -> None:
        self.server.requests.append(json.loads(body))
        name, verb = re.search(r"/models?/([^/]+)[/:]([\w-]+)(?:\?|$)", self.path).groups()
        self.model = unquote(name)
        api = bedrock_formats.INVOKE_LLAMA if self.model == "llama" else FORMATS[verb]
        api = replace(api, error_event=self.server.error_event or api.error_event)
        if self.model == "broken":
            self.refuse(500, "InternalServerException", "INTERNAL")
        elif self.model == "rationed" and GREEDY in self.headers["authorization"]:
            self.refuse(429, "ThrottlingException", "RESOURCE_EXHAUSTED")
        elif "stream" in verb.lower():
            self.stream(api, self.model if self.model in FAULTY_STREAMS else "healthy")
        elif self.model == "silent":
            self.stall(keep_alive=b"")
        else:
            self.respond(200, api.whole)

    def refuse(self, status: int, aws_name: str, google_name: str | None) -> None:
        error = {"message": formats.COMPLAINT}
        if self.path.startswith("/model/"):
            self.reply_json(status, error, {"x-amzn-errortype": f"{aws_name}:http://bedrock.test/"})
        else:
            self.reply_json(status, {"error": {"code": status, "status": google_name, **error}})

    def chunk(self, data: bytes) -> None:
        if self.model != "fragmented":
            return super().chunk(data)
        for start in range(0, len(data), 7):
            super().chunk(data[start : start + 7])


class CloudStandIn(StandIn):
    # If set, `overloaded` ends with this, and not with its format's usual error.
    error_event: bytes | None = None

    def __init__(self, handler: type[BaseRequestHandler] = CloudHandler) -> None:
        super().__init__(handler)
