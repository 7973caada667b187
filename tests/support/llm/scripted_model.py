"""An OpenAI-compatible model that calls `hang` until it reads a refusal, and then calls `echo`."""

import json
import uuid

from tests.support.documents import Json
from tests.support.servers import Peer, Recording

REFUSAL = "breaker open"
ECHOED = "the other tool works"
FINAL_ANSWER = "I did without the broken tool."


def call(tool: str, **arguments: object) -> Json:
    function = {"name": tool, "arguments": json.dumps(arguments)}
    tool_call = {"id": uuid.uuid4().hex, "type": "function", "function": function}
    message = {"role": "assistant", "content": None, "tool_calls": [tool_call]}
    return {"message": message, "finish_reason": "tool_calls"}


def say(text: str) -> Json:
    return {"message": {"role": "assistant", "content": text}, "finish_reason": "stop"}


class ScriptedModel(Peer):
    def __init__(self) -> None:
        self.tag = uuid.uuid4().hex
        self.tool_results: list[str] = []
        super().__init__(Completions)

    def next_step(self, messages: list[Json]) -> Json:
        self.tool_results = [str(item["content"]) for item in messages if item["role"] == "tool"]
        if not any(REFUSAL in result for result in self.tool_results):
            return call("hang", tag=self.tag)
        if REFUSAL in self.tool_results[-1]:
            return call("echo", text=ECHOED)
        return say(FINAL_ANSWER)


class Completions(Recording):
    server: ScriptedModel

    def do_POST(self) -> None:
        request = json.loads(self.record())
        completion = {
            "id": uuid.uuid4().hex,
            "object": "chat.completion",
            "created": 1,
            "model": request["model"],
            "choices": [{"index": 0, **self.server.next_step(request["messages"])}],
            "usage": {"prompt_tokens": 1, "completion_tokens": 1, "total_tokens": 2},
        }
        self.reply_json(200, completion)
