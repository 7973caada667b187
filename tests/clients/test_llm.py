"""Each provider's SDK gets whole answers, or its own error type: never half an answer."""

import json

import pytest

from support.llm_clients import each_api, each_streaming_api
from support.llm_formats import COMPLAINT, TEXT, TOKENS
from support.process import PATIENCE, wait_until
from support.proxy import STAYS_OPEN


@pytest.fixture
def connect(api, provider, start_proxy):
    def connect(**settings):
        proxy = start_proxy(provider.url, **settings)
        return proxy, api(proxy.url)

    return connect


def read(client, model):
    return "".join(filter(None, client.stream(model)))


def error_of(client, action):
    with pytest.raises(client.error_type) as raised:
        action()
    client.assert_clean(raised.value)
    return raised.value


def read_until_error(client, model):
    received = []
    error = error_of(client, lambda: received.extend(filter(None, client.stream(model))))
    return received, error


def assert_failed_once(proxy, model, reason):
    proxy.wait_for_circuit(f"up/model/{model}", failure_count=1, last_failure_reason=reason)
    assert proxy.health()["breakers"]["up"]["failure_count"] == 0


@each_api
def test_a_large_prompt_arrives_unchanged_on_its_models_circuit(connect, api, provider):
    proxy, client = connect()
    prompt = json.dumps({"model": "decoy", "text": "é" * 200_000})

    assert client.ask("healthy", prompt) == client.answer

    api(provider.url).ask("healthy", prompt)
    proxied, direct = provider.requests
    assert proxied == direct
    proxy.wait_for_circuit("up/model/healthy", success_count=1)
    assert set(proxy.health()["breakers"]) == {"up", "up/model/healthy"}


@each_streaming_api
def test_a_whole_stream_is_a_success(connect):
    proxy, client = connect()

    assert read(client, "healthy") == TEXT

    assert proxy.failures() == 0
    proxy.wait_for_circuit("up/model/healthy", success_count=1)


@each_streaming_api
def test_a_stream_that_keeps_delivering_outlasts_its_timeouts(connect):
    proxy, client = connect(timeouts={"request": "1s"})

    assert read(client, "slow") == TEXT
    assert proxy.failures() == 0


@each_api
def test_an_open_circuit_raises_without_a_retry_and_spares_other_models(connect, provider):
    proxy, client = connect(breaker={**STAYS_OPEN, "failure_threshold": 1})
    assert COMPLAINT in str(error_of(client, lambda: client.ask("broken")))
    proxy.wait_for_circuit("up/model/broken", state="OPEN")

    error = error_of(client, lambda: client.ask("broken"))

    assert client.status(error) == 503
    assert "circuit" in str(error).lower()
    assert proxy.metric("fuseline_circuit_breaker_rejected_total", model="broken") == 1
    assert len(provider.requests) == 1
    assert client.ask("healthy") == client.answer


@each_api
def test_a_refusal_is_not_retried_though_an_early_probe_is_near(connect):
    proxy, client = connect(breaker={"failure_threshold": 1})

    def is_refused():
        return client.status(error_of(client, lambda: client.ask("broken"))) == 503

    wait_until(is_refused, "a refusal")

    assert proxy.metric("fuseline_circuit_breaker_rejected_total", model="broken") == 1
    assert COMPLAINT in str(error_of(client, lambda: client.ask("broken", "another prompt")))


@each_streaming_api
def test_broken_streams_open_the_circuit_for_the_next_stream(connect):
    proxy, client = connect(breaker={**STAYS_OPEN, "failure_threshold": 1})
    read_until_error(client, "truncated")
    proxy.wait_for_circuit("up/model/truncated", state="OPEN")

    received, error = read_until_error(client, "truncated")

    assert (received, client.status(error)) == ([], 503)
    assert proxy.metric("fuseline_circuit_breaker_rejected_total", model="truncated") == 1


@each_api
def test_a_timeout_raises_without_a_retry(connect, provider):
    proxy, client = connect(timeouts={"request": "300ms"})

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
def test_a_stalled_stream_raises_despite_keep_alives(connect, provider, model, timeout, tokens):
    proxy, client = connect(models={model: {"timeouts": {timeout: "400ms"}}})

    received, _ = read_until_error(client, model)

    assert received == TOKENS[:tokens]
    assert provider.abandoned.wait(PATIENCE)
    assert len(provider.requests) == 1
    assert_failed_once(proxy, model, "timeout")
    assert read(client, "healthy") == TEXT


@each_streaming_api
def test_a_truncated_stream_raises_though_it_ends_cleanly(connect, api, provider):
    assert read(api(provider.url), "truncated") == TOKENS[0], "alone, the SDK notices nothing"
    proxy, client = connect()

    received, _ = read_until_error(client, "truncated")

    assert received == TOKENS[:1]
    assert_failed_once(proxy, "truncated", "cut_stream")
    assert read(client, "healthy") == TEXT


@each_streaming_api
def test_a_connection_dropped_inside_an_event_raises_cleanly(connect):
    proxy, client = connect()

    received, _ = read_until_error(client, "dropped")

    assert received == TOKENS[:1]
    assert_failed_once(proxy, "dropped", "cut_stream")


@each_streaming_api
def test_the_providers_error_event_reaches_the_caller_and_counts(connect):
    proxy, client = connect()

    received, error = read_until_error(client, "overloaded")

    assert received == TOKENS[:1]
    assert COMPLAINT in str(error)
    assert_failed_once(proxy, "overloaded", "stream_error")
