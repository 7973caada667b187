"""Each provider's SDK gets whole answers, or its own error type: never half an answer."""

import json

import pytest

from tests.support.llm.clients import each_api, each_streaming_api
from tests.support.llm.formats import COMPLAINT, TEXT, TOKENS
from tests.support.llm.reading import assert_failed_once, error_of, read, read_until_error
from tests.support.proxy import STAYS_OPEN
from tests.support.waiting import PATIENCE, wait_until


@each_api
def test_a_large_prompt_arrives_unchanged_on_its_models_circuit(connect_llm, api, provider):
    proxy, client = connect_llm()
    prompt = json.dumps({"model": "decoy", "text": "é" * 200_000})

    assert client.ask("healthy", prompt) == client.answer

    api(provider.url).ask("healthy", prompt)
    proxied, direct = provider.requests
    assert proxied == direct
    proxy.wait_for_circuit("up/model/healthy", success_count=1)
    assert set(proxy.health()["breakers"]) == {"up", "up/model/healthy"}


@each_streaming_api
def test_a_whole_stream_is_a_success(connect_llm):
    proxy, client = connect_llm()

    assert read(client, "healthy") == TEXT

    assert proxy.failures() == 0
    proxy.wait_for_circuit("up/model/healthy", success_count=1)


@each_streaming_api
def test_a_stream_that_keeps_delivering_outlasts_its_timeouts(connect_llm):
    proxy, client = connect_llm(timeouts={"request": "1s"})

    assert read(client, "slow") == TEXT
    assert proxy.failures() == 0


@each_api
def test_an_open_circuit_raises_without_a_retry_and_spares_other_models(connect_llm, provider):
    proxy, client = connect_llm(breaker={**STAYS_OPEN, "failure_threshold": 1})
    assert COMPLAINT in str(error_of(client, lambda: client.ask("broken")))
    proxy.wait_for_circuit("up/model/broken", state="OPEN")

    error = error_of(client, lambda: client.ask("broken"))

    assert client.status(error) == 503
    assert "circuit" in str(error).lower()
    assert proxy.metric("fuseline_circuit_breaker_rejected_total", model="broken") == 1
    assert len(provider.requests) == 1
    assert client.ask("healthy") == client.answer


@each_api
def test_a_refusal_is_not_retried_though_an_early_probe_is_near(connect_llm):
    proxy, client = connect_llm(breaker={"failure_threshold": 1})

    def is_refused():
        return client.status(error_of(client, lambda: client.ask("broken"))) == 503

    wait_until(is_refused, "a refusal")

    assert proxy.metric("fuseline_circuit_breaker_rejected_total", model="broken") == 1
    assert COMPLAINT in str(error_of(client, lambda: client.ask("broken", "another prompt")))


@each_streaming_api
def test_broken_streams_open_the_circuit_for_the_next_stream(connect_llm):
    proxy, client = connect_llm(breaker={**STAYS_OPEN, "failure_threshold": 1})
    read_until_error(client, "truncated")
    proxy.wait_for_circuit("up/model/truncated", state="OPEN")

    received, error = read_until_error(client, "truncated")

    assert (received, client.status(error)) == ([], 503)
    assert proxy.metric("fuseline_circuit_breaker_rejected_total", model="truncated") == 1


@each_api
def test_a_timeout_raises_without_a_retry(connect_llm, provider):
    proxy, client = connect_llm(timeouts={"request": "300ms"})

    error = error_of(client, lambda: client.ask("silent"))

    assert client.status(error) == 504
    assert provider.abandoned.wait(PATIENCE)
    assert len(provider.requests) == 1
    assert_failed_once(proxy, "silent", "timeout")


@each_streaming_api
@pytest.mark.parametrize(
    ("model", "timeout", "tokens"),
    [("silent", "first_token", 0), ("stalled", "idle", 1)],
    ids=["first_token", "idle"],
)
def test_a_stalled_stream_raises_despite_keep_alives(connect_llm, provider, model, timeout, tokens):
    proxy, client = connect_llm(models={model: {"timeouts": {timeout: "400ms"}}})

    received, _ = read_until_error(client, model)

    assert received == TOKENS[:tokens]
    assert provider.abandoned.wait(PATIENCE)
    assert len(provider.requests) == 1
    assert_failed_once(proxy, model, "timeout")
    assert read(client, "healthy") == TEXT


@each_streaming_api
def test_a_truncated_stream_raises_though_it_ends_cleanly(connect_llm, api, provider):
    assert read(api(provider.url), "truncated") == TOKENS[0], "alone, the SDK notices nothing"
    proxy, client = connect_llm()

    received, _ = read_until_error(client, "truncated")

    assert received == TOKENS[:1]
    assert_failed_once(proxy, "truncated", "cut_stream")
    assert read(client, "healthy") == TEXT


@each_streaming_api
def test_a_connection_dropped_inside_an_event_raises_cleanly(connect_llm):
    proxy, client = connect_llm()

    received, _ = read_until_error(client, "dropped")

    assert received == TOKENS[:1]
    assert_failed_once(proxy, "dropped", "cut_stream")


@each_streaming_api
def test_the_providers_error_event_reaches_the_caller_and_counts(connect_llm):
    proxy, client = connect_llm()

    received, error = read_until_error(client, "overloaded")

    assert received == TOKENS[:1]
    assert COMPLAINT in str(error)
    assert_failed_once(proxy, "overloaded", "stream_error")
