"""The requests and replies of the model provider. `number` makes each one unlike the others."""

from tests.support.documents import Json
from tests.support.framing import EVENTS

from ..workload import LLM
from .calls import Reply, Request, event, post, typed_events, whole

WORDS = ("One ", "two ", "three.")
TEXT = "".join(WORDS)


def request(path: str, model: str, number: int, **fields: object) -> Request:
    prompt = [{"role": "user", "content": f"What follows step {number}?"}]
    member = "input" if path == "/v1/responses" else "messages"
    return post(LLM, model, path, {"model": model, member: prompt, **fields})


def error(status: int, **fields: object) -> Reply:
    return whole(status, {"error": fields})


def chat(model: str, number: int) -> tuple[Request, Reply]:
    message = {"role": "assistant", "content": TEXT}
    choice = {"index": 0, "message": message, "finish_reason": "stop"}
    reply = whole(200, {"object": "chat.completion", "choices": [choice]})
    return request("/v1/chat/completions", model, number), reply


def chat_delta(finish_reason: str | None = None, **delta: str) -> bytes:
    choice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
    return event({"object": "chat.completion.chunk", "choices": [choice]})


def chat_stream(model: str, number: int) -> tuple[Request, Reply]:
    pieces = (
        chat_delta(role="assistant"),
        *(chat_delta(content=word) for word in WORDS),
        chat_delta("stop") + b"data: [DONE]\n\n",
    )
    return request("/v1/chat/completions", model, number, stream=True), Reply(200, EVENTS, pieces)


def response_stream(model: str, number: int) -> tuple[Request, Reply]:
    output = [{"type": "message", "content": [{"type": "output_text", "text": TEXT}]}]
    reply = typed_events(
        {"type": "response.created", "response": {"status": "in_progress"}},
        {"type": "response.output_text.delta", "delta": TEXT},
        {"type": "response.completed", "response": {"status": "completed", "output": output}},
    )
    return request("/v1/responses", model, number, stream=True), reply


def message(model: str, number: int) -> tuple[Request, Reply]:
    content = [{"type": "text", "text": TEXT}]
    body: Json = {"type": "message", "content": content, "stop_reason": "end_turn"}
    return request("/v1/messages", model, number, max_tokens=64), whole(200, body)


INFERENCE = (chat, chat_stream, response_stream, message)


def side_traffic(number: int) -> list[tuple[Request, Reply]]:
    file = f"file-{number:024x}"
    return [
        (Request(LLM, "models", "GET", "/v1/models"), whole(200, {"object": "list", "data": []})),
        (Request(LLM, "files", "GET", f"/v1/files/{file}"), whole(200, {"id": file})),
    ]
