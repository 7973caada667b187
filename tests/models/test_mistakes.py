"""One caller's mistake, however often it is repeated, keeps nobody else from the model."""

import ollama
import openai
import pytest

from tests.support.llm.clients import messages
from tests.support.models.callers import (
    PAST_THE_THRESHOLD,
    assert_answers,
    chat,
    ollama_client,
    openai_client,
)
from tests.support.models.servers import CONTEXT, MODEL

TOO_LONG = " word" * (CONTEXT + 50)
BAD_SCHEMA = {"type": "nonsense"}
BAD_FORMAT = {"type": "json_schema", "json_schema": {"name": "bad", "schema": BAD_SCHEMA}}


def overlong_prompt(url, text):
    chat(openai_client(url), text + TOO_LONG)


def bad_schema(url, text):
    chat(openai_client(url), text, response_format=BAD_FORMAT)


def bad_schema_in_a_stream(url, text):
    list(chat(openai_client(url), text, response_format=BAD_FORMAT, stream=True))


def unknown_model(url, text):
    chat(openai_client(url), model=text)


def bad_tool(url, text):
    chat(openai_client(url), text, tools=[{"type": "function"}])


def image(url, text):
    picture = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}
    chat(openai_client(url), [{"type": "text", "text": text}, picture])


def embeddings(url, text):
    openai_client(url).embeddings.create(model=MODEL, input=text)


def native_overlong_input(url, text):
    """A chat's prompt is cut to fit instead, and Ollama's SDK can forbid that only here."""
    ollama_client(url).embed(MODEL, text + TOO_LONG, truncate=False)


def native_bad_schema(url, text):
    ollama_client(url).chat(MODEL, messages(text), format=BAD_SCHEMA)


def native_bad_option(url, text):
    ollama_client(url).chat(MODEL, messages(text), options={"temperature": "warm"})


def native_unknown_model(url, text):
    ollama_client(url).chat(text, messages("hi"))


MISTAKES = [
    ("ollama", native_overlong_input, 400, "exceeds the context length"),
    ("ollama", bad_schema, 500, "invalid JSON schema"),
    ("ollama", bad_schema_in_a_stream, 500, "invalid JSON schema"),
    ("ollama", native_bad_schema, 500, "invalid JSON schema"),
    ("ollama", native_bad_option, 500, "must be of type"),
    ("ollama", unknown_model, 404, "not found"),
    ("ollama", native_unknown_model, 404, "not found"),
    ("llama.cpp", overlong_prompt, 400, "exceeds the available context size"),
    ("llama.cpp", bad_schema, 400, "Unrecognized schema"),
    ("llama.cpp", bad_tool, 500, "Failed to parse tools"),
    ("llama.cpp", image, 500, "image input is not supported"),
    ("llama.cpp", embeddings, 501, "does not support embeddings"),
    ("llama.cpp router", unknown_model, 400, "not found"),
]


@pytest.mark.parametrize(("kind", "mistake", "status", "complaint"), MISTAKES)
def test_a_mistake_counts_against_nothing(proxy, mistake, status, complaint):
    other_caller = openai_client(proxy.url)
    assert_answers(other_caller)

    # The requests differ, or a circuit that opened would refuse only them and go unnoticed.
    for attempt in range(PAST_THE_THRESHOLD):
        with pytest.raises((openai.APIStatusError, ollama.ResponseError), match=complaint) as error:
            mistake(proxy.url, f"attempt-{attempt}")
        assert error.value.status_code == status

    assert_answers(other_caller)
    assert proxy.failures() == 0


@pytest.mark.parametrize("kind", ["ollama"])
def test_an_overlong_prompt_that_is_cut_to_fit_is_answered(proxy):
    client = openai_client(proxy.url)

    for _ in range(PAST_THE_THRESHOLD):
        assert chat(client, TOO_LONG, max_tokens=1).usage.prompt_tokens == CONTEXT

    assert_answers(openai_client(proxy.url))
    assert proxy.failures() == 0


@pytest.mark.parametrize("kind", ["ollama"])
def test_the_sdks_own_retries_lock_nobody_out(proxy):
    client = openai_client(proxy.url, retries=openai.DEFAULT_MAX_RETRIES)

    for _ in range(2):
        with pytest.raises(openai.InternalServerError, match="invalid JSON schema"):
            chat(client, response_format=BAD_FORMAT)

    assert_answers(openai_client(proxy.url))


@pytest.mark.parametrize("kind", ["ollama"])
def test_a_500_that_does_not_blame_the_caller_locks_nobody_out(proxy):
    """Ollama words a broken template in a request as it would a broken one of its own."""
    client = ollama_client(proxy.url)

    for _ in range(PAST_THE_THRESHOLD):
        with pytest.raises(ollama.ResponseError) as error:
            client.generate(MODEL, "hi", template="{{ broken")
        assert error.value.status_code >= 500

    for _ in range(3):
        assert_answers(openai_client(proxy.url))
