"""Each API of each server gives the same answer through the proxy as it gives directly."""

import pytest

from tests.support.llm import clients
from tests.support.llm.clients import (
    OllamaChat,
    OllamaGenerate,
    OpenAiChat,
    OpenAiResponses,
    messages,
)
from tests.support.models.callers import CIRCUIT
from tests.support.models.servers import ANSWER_TOKENS, MODEL


class Anthropic(clients.Anthropic):
    """This API requires a limit, which overrides the server's short one."""

    def ask(self, model):
        reply = self.client.messages.create(
            model=model, max_tokens=ANSWER_TOKENS, messages=messages("hi")
        )
        return reply.content[0].text

    def stream(self, model):
        with self.client.messages.stream(
            model=model, max_tokens=ANSWER_TOKENS, messages=messages("hi")
        ) as events:
            yield from events.text_stream


COMPATIBLE = [OpenAiChat, OpenAiResponses, Anthropic]
APIS = [("ollama", api) for api in [*COMPATIBLE, OllamaChat, OllamaGenerate]]
APIS += [("llama.cpp", api) for api in COMPATIBLE]


@pytest.mark.parametrize(("kind", "api"), APIS)
def test_whole_and_streamed_answers_arrive(server, proxy, api):
    direct = api(server.url).ask(MODEL)

    whole = api(proxy.url).ask(MODEL)
    pieces = [piece for piece in api(proxy.url).stream(MODEL) if piece]

    assert whole == direct
    assert "".join(pieces) == direct
    assert len(pieces) > 1
    assert proxy.failures() == 0
    proxy.wait_for_circuit(CIRCUIT, state="CLOSED", call_count=2)


@pytest.mark.parametrize("kind", ["ollama"])
def test_loading_a_model_is_no_failure(proxy):
    """Ollama answers a call that has no prompt with no text."""
    client = OllamaChat(proxy.url).client

    assert client.generate(MODEL).done_reason == "load"
    assert [part.done_reason for part in client.chat(MODEL, [], stream=True)] == ["load"]
    assert proxy.failures() == 0
