"""A stand-in for Amazon Bedrock and Vertex AI. It has the models of `llm_stand_in`, and these:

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
from urllib.parse import unquote

from support import bedrock_formats, llm_formats
from support.llm_stand_in import Handler, StandIn

GREEDY = "greedy"
FAULTY_STREAMS = {"silent", "stalled", "truncated", "dropped", "overloaded"}
FORMATS = {
    "converse": bedrock_formats.CONVERSE,
    "converse-stream": bedrock_formats.CONVERSE,
    "invoke": bedrock_formats.INVOKE_CLAUDE,
    "invoke-with-response-stream": bedrock_formats.INVOKE_CLAUDE,
    "rawPredict": llm_formats.ANTHROPIC,
    "streamRawPredict": llm_formats.ANTHROPIC,
    "generateContent": llm_formats.GEMINI,
    "streamGenerateContent": llm_formats.GEMINI,
}


class CloudHandler(Handler):
    model = None

    def do_POST(self):
        self.answer(self.rfile.read(int(self.headers["content-length"])))

    def answer(self, body):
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
            self.reply(200, api.whole)

    def refuse(self, status, aws_name, google_name):
        self.send_response(status)
        error = {"message": llm_formats.COMPLAINT}
        if self.path.startswith("/model/"):
            self.send_header("x-amzn-errortype", f"{aws_name}:http://bedrock.test/")
        else:
            error = {"error": {"code": status, "status": google_name, **error}}
        body = json.dumps(error).encode()
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def chunk(self, data):
        if self.model != "fragmented":
            return super().chunk(data)
        for start in range(0, len(data), 7):
            super().chunk(data[start : start + 7])


class CloudStandIn(StandIn):
    # If set, `overloaded` ends with this, and not with its format's usual error.
    error_event = None

    def __init__(self, handler=CloudHandler):
        super().__init__(handler)
