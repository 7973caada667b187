"""An app on the `openai` SDK that knows only its provider's URL. Each input line is a call."""

import json
import sys

import openai

from tests.support.programs.reports import report

client = openai.OpenAI(base_url=sys.argv[1], api_key="test")


def chat(model, stream):
    messages = [{"role": "user", "content": "hi"}]
    reply = client.chat.completions.create(model=model, messages=messages, stream=stream)
    if stream:
        return "".join(chunk.choices[0].delta.content or "" for chunk in reply)
    return reply.choices[0].message.content


for command in map(json.loads, sys.stdin):
    try:
        outcome = {"result": chat(command["model"], command["stream"])}
    except openai.APIStatusError as error:
        reason = error.response.headers.get("x-fuseline-reason")
        outcome = {"error": {"status": error.status_code, "reason": reason}}
    report(done=command["id"], **outcome)
