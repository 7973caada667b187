"""The LLM SDKs get an answer through an outage, and their own error types from a limit."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import openai
import pytest

from tests.support.llm.clients import (
    OpenAiChat,
    OpenAiEmbeddings,
    each_api,
    each_streaming_api,
    messages,
)
from tests.support.llm.formats import COMPLAINT, TEXT, TOKENS
from tests.support.llm.reading import error_of
from tests.support.mcp.servers import python_server
from tests.support.proxy import STAYS_OPEN
from tests.support.waiting import wait_until

# Whatever could break JSON, an event or a line.
APOLOGY = 'Désolé: "away" \\ back soon.\n\ndata: [DONE]'


@pytest.fixture
def start_primary(cleanup):
    return lambda port=0: cleanup.enter_context(python_server("llm_server", port))


def without_retries(client):
    """The SDK's own retries would hide a failure, and sleep through a limit."""
    if hasattr(client.client, "max_retries"):
        client.client.max_retries = 0
    return client


@pytest.mark.parametrize("threshold", [2, 1000], ids=["circuit_opens", "circuit_stays_closed"])
def test_no_stream_fails_while_the_primary_dies_refuses_and_stalls(
    start_proxy, start_primary, provider, threshold
):
    primary = start_primary()
    breaker = {"failure_threshold": threshold, "recovery_timeout": "100ms", "backoff_multiplier": 1}
    settings = {
        "url": primary.url,
        "breaker": breaker,
        "timeouts": {"first_token": "500ms"},
        "fallback": [{"upstream": "spare", "model": "healthy"}],
    }
    upstreams = {"up": settings, "spare": {"url": provider.url}}
    proxy = start_proxy(primary.url, {"upstreams": upstreams})
    create = without_retries(OpenAiChat(proxy.url)).client.chat.completions.with_raw_response.create

    def stream(_=None):
        response = create(model="healthy", messages=messages("hi"), stream=True)
        deltas = [chunk.choices[0].delta for chunk in response.parse()]
        assert "".join(delta.content or "" for delta in deltas) == TEXT
        assert sum(bool(delta.role) for delta in deltas) == 1, "the primary's preamble leaked"
        return response.headers.get("x-fuseline-served-by")

    def assert_the_spare_answers():
        before = len(provider.requests)
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(stream, range(8))) == {"spare/model/healthy"}
        assert len(provider.requests) == before + 8

    def set_fault(fault):
        seen = len(primary.records(fault=fault))
        primary.send(fault=fault)
        wait_until(lambda: len(primary.records(fault=fault)) > seen, "the fault to be set")

    def wait_for_the_primary():
        wait_until(lambda: stream() is None, "the primary to answer")
        wait_until(lambda: not proxy.health()["open_circuits"], "its circuits to close")

    assert stream() is None
    primary.kill()
    assert_the_spare_answers()

    primary = start_primary(primary.port)
    for fault in ("503", "stall"):
        wait_for_the_primary()
        set_fault(fault)
        assert_the_spare_answers()
        primary.wait_for(met=fault)
        set_fault(None)
    wait_for_the_primary()

    for reason in ("connect", "status", "timeout"):
        assert proxy.metric("fuseline_circuit_breaker_failures_total", reason=reason) > 0
    assert (proxy.metric("fuseline_circuit_breaker_open_total") > 0) == (threshold == 2)


@each_streaming_api
def test_respond_is_read_as_the_models_reply(start_proxy, provider, api):
    proxy = start_proxy(
        provider.url,
        fallback=[{"respond": APOLOGY}],
        breaker={**STAYS_OPEN, "failure_threshold": 2},
    )
    client = without_retries(api(proxy.url))

    def assert_both_forms_are_read():
        assert client.ask("broken") == APOLOGY
        assert "".join(filter(None, client.stream("broken"))) == APOLOGY

    assert_both_forms_are_read()
    proxy.wait_for_circuit("up/model/broken", state="OPEN")
    assert_both_forms_are_read()

    assert len(provider.requests) == 2
    assert proxy.metric("fuseline_fallbacks_total", to="respond") == 4
    assert client.ask("healthy") == TEXT


def test_respond_satisfies_the_openai_helpers_that_assemble_a_stream(start_proxy, provider):
    proxy = start_proxy(provider.url, fallback=[{"respond": APOLOGY}])
    client = without_retries(OpenAiChat(proxy.url)).client

    with client.chat.completions.stream(model="broken", messages=messages("hi")) as events:
        choice = events.get_final_completion().choices[0]
    assert (choice.message.content, choice.finish_reason) == (APOLOGY, "stop")
    with client.responses.stream(model="broken", input="hi") as events:
        assert events.get_final_response().output_text == APOLOGY


def test_respond_text_is_not_passed_off_as_an_embedding(start_proxy, provider):
    client = OpenAiEmbeddings(start_proxy(provider.url, fallback=[{"respond": APOLOGY}]).url)

    with pytest.raises(openai.InternalServerError, match=COMPLAINT):
        client.ask("broken")


@each_api
def test_a_rate_limit_raises_the_sdks_429(start_proxy, provider, api):
    proxy = start_proxy(provider.url, rate_limit={"requests": 1, "per": "1m"})
    client = without_retries(api(proxy.url))
    assert client.ask("healthy") == client.answer

    error = error_of(client, lambda: client.ask("healthy"))

    assert client.status(error) == 429
    assert "limit" in str(error).lower()
    # Ollama's error keeps no headers.
    if hasattr(error, "response"):
        assert 0 < int(error.response.headers["retry-after"]) <= 60
    assert len(provider.requests) == 1
    assert proxy.metric("fuseline_limit_rejected_total", limit="rate_limit") == 1
    assert proxy.failures() == 0


def test_openai_waits_as_a_rate_limit_asks_and_then_succeeds(start_proxy, provider):
    proxy = start_proxy(provider.url, rate_limit={"requests": 1, "per": "1s"})
    client = OpenAiChat(proxy.url)

    assert [client.ask("healthy") for _ in range(2)] == [TEXT, TEXT]

    assert proxy.metric("fuseline_limit_rejected_total") == 1


@each_streaming_api
def test_a_full_upstream_raises_the_sdks_503(start_proxy, provider, api):
    proxy = start_proxy(provider.url, max_concurrent=1, timeouts={"queue": "20ms"})
    client = without_retries(api(proxy.url))

    with closing(client.stream("stalled")) as occupant:
        assert next(filter(None, occupant)) == TOKENS[0]
        error = error_of(client, lambda: list(client.stream("healthy")))

    assert client.status(error) == 503
    if hasattr(error, "response"):
        assert error.response.headers["x-fuseline-reason"] == "overloaded"
        assert int(error.response.headers["retry-after"]) > 0
    assert len(provider.requests) == 1
    assert proxy.metric("fuseline_limit_rejected_total", limit="max_concurrent") == 1
