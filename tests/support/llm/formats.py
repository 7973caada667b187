"""What each provider's API puts on the wire."""

import json
from collections.abc import Callable
from dataclasses import dataclass

from tests.support.documents import Json

TOKENS = [f"word{number} " for number in range(15)]
TEXT = "".join(TOKENS)
VECTOR = [0.25, -0.5]
COMPLAINT = "the provider is overloaded"


def never_streams(_token: str) -> bytes:
    raise NotImplementedError


@dataclass(frozen=True)
class Format:
    whole: Json
    error: Json
    token: Callable[[str], bytes] = never_streams
    preamble: bytes = b""
    keep_alive: bytes = b""
    ending: bytes = b""
    error_event: bytes = b""
    content_type: str = "text/event-stream"


def data(document: Json, end: str = "\n\n") -> bytes:
    return f"data: {json.dumps(document)}{end}".encode()


def event(kind: str, **fields: object) -> bytes:
    return f"event: {kind}\n".encode() + data({"type": kind, **fields})


def line(document: Json) -> bytes:
    return json.dumps(document).encode() + b"\n"


OPENAI_ERROR = {"error": {"message": COMPLAINT, "type": "server_error", "code": None}}


def chat_chunk(delta: Json, finish_reason: str | None = None) -> bytes:
    choice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
    return data({"id": "c", "object": "chat.completion.chunk", "choices": [choice]})


CHAT = Format(
    whole={
        "object": "chat.completion",
        "choices": [{"message": {"role": "assistant", "content": TEXT}, "finish_reason": "stop"}],
    },
    error=OPENAI_ERROR,
    preamble=chat_chunk({"role": "assistant", "content": ""}),
    token=lambda text: chat_chunk({"content": text}),
    keep_alive=b": keep-alive\n\n",
    ending=chat_chunk({}, "stop") + b"data: [DONE]\n\n",
    error_event=data(OPENAI_ERROR) + b"data: [DONE]\n\n",
)


def completion(text: str, finish_reason: str | None = None) -> Json:
    choice = {"index": 0, "text": text, "finish_reason": finish_reason}
    return {"id": "c", "object": "text_completion", "choices": [choice]}


# Ends as some compatible servers do, with a finish_reason and no [DONE].
COMPLETIONS = Format(
    whole=completion(TEXT, "stop"),
    error=OPENAI_ERROR,
    token=lambda text: data(completion(text)),
    keep_alive=b": keep-alive\n\n",
    ending=data(completion("", "stop")),
    error_event=data(OPENAI_ERROR),
)

RESPONSE = {
    "id": "r",
    "object": "response",
    "status": "completed",
    "error": None,
    "output": [{"type": "message", "content": [{"type": "output_text", "text": TEXT}]}],
}
RESPONSES = Format(
    whole=RESPONSE,
    error=OPENAI_ERROR,
    preamble=event(
        "response.created", response={**RESPONSE, "status": "in_progress", "output": []}
    ),
    token=lambda text: event("response.output_text.delta", output_index=0, delta=text),
    keep_alive=b": keep-alive\n\n",
    ending=event("response.completed", response=RESPONSE),
    error_event=event("error", **OPENAI_ERROR),
)

EMBEDDINGS = Format(
    whole={"object": "list", "data": [{"object": "embedding", "index": 0, "embedding": VECTOR}]},
    error=OPENAI_ERROR,
)

MESSAGE = {"id": "m", "type": "message", "role": "assistant", "usage": {"output_tokens": 1}}
ANTHROPIC_ERROR = {"error": {"type": "overloaded_error", "message": COMPLAINT}}
ANTHROPIC = Format(
    whole={**MESSAGE, "content": [{"type": "text", "text": TEXT}], "stop_reason": "end_turn"},
    error={"type": "error", **ANTHROPIC_ERROR},
    preamble=event("message_start", message={**MESSAGE, "content": []})
    + event("content_block_start", index=0, content_block={"type": "text", "text": ""}),
    token=lambda text: event(
        "content_block_delta", index=0, delta={"type": "text_delta", "text": text}
    ),
    keep_alive=event("ping"),
    ending=event("content_block_stop", index=0)
    + event("message_delta", delta={"stop_reason": "end_turn"}, usage={"output_tokens": 15})
    + event("message_stop"),
    error_event=event("error", **ANTHROPIC_ERROR),
)


def candidate(text: str, **fields: object) -> Json:
    return {"candidates": [{"content": {"role": "model", "parts": [{"text": text}]}, **fields}]}


GEMINI_ERROR = {"error": {"code": 500, "message": COMPLAINT, "status": "INTERNAL"}}
GEMINI = Format(
    whole=candidate(TEXT, finishReason="STOP"),
    error=GEMINI_ERROR,
    token=lambda text: data(candidate(text), end="\r\n\r\n"),
    ending=data(candidate("", finishReason="STOP"), end="\r\n\r\n"),
    error_event=data(GEMINI_ERROR, end="\r\n\r\n"),
)


def ollama(wrap: Callable[[str], Json]) -> Format:
    return Format(
        whole={**wrap(TEXT), "done": True},
        error={"error": COMPLAINT},
        token=lambda text: line({**wrap(text), "done": False}),
        ending=line({**wrap(""), "done": True, "done_reason": "stop"}),
        error_event=line({"error": COMPLAINT}),
        content_type="application/x-ndjson",
    )


BY_PATH = {
    "/v1/chat/completions": CHAT,
    "/v1/completions": COMPLETIONS,
    "/v1/responses": RESPONSES,
    "/v1/embeddings": EMBEDDINGS,
    "/v1/messages": ANTHROPIC,
    "/v1/models/": GEMINI,
    "/api/chat": ollama(lambda text: {"message": {"role": "assistant", "content": text}}),
    "/api/generate": ollama(lambda text: {"response": text}),
}


def for_path(path: str) -> Format:
    return next(api for prefix, api in BY_PATH.items() if path.startswith(prefix))
