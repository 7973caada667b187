"""The SDKs for Amazon Bedrock and Vertex AI get whole answers, or their own error types."""

import pytest
from botocore.eventstream import EventStreamBuffer
from botocore.validate import validate_parameters

from tests.support.llm import bedrock_formats, formats
from tests.support.llm.bedrock_formats import as_chunks, exception
from tests.support.llm.cloud_clients import (
    AnthropicBedrock,
    AnthropicVertex,
    BotoConverse,
    BotoInvoke,
    each_bedrock_api,
    each_cloud_api,
)
from tests.support.llm.cloud_stand_in import GREEDY, CloudStandIn
from tests.support.llm.formats import COMPLAINT, TEXT, TOKENS
from tests.support.llm.reading import assert_failed_once, error_of, read, read_until_error
from tests.support.proxy import AT_ONCE
from tests.support.waiting import PATIENCE, wait_until


@pytest.fixture
def provider(cleanup):
    return cleanup.enter_context(CloudStandIn())


def assert_failed_alone(proxy, client, model, reason):
    assert_failed_once(proxy, model, reason)
    assert read(client, "healthy") == TEXT
    assert proxy.health()["open_circuits"] == [f"up/model/{model}"]


def wait_for_a_limited_credential(proxy):
    wait_until(lambda: proxy.metric("fuseline_rate_limited_credentials") == 1, "a limited key")


def test_the_stand_ins_frames_are_what_botocore_models(provider):
    client = BotoConverse(provider.url).client
    converse = bedrock_formats.CONVERSE
    frames = EventStreamBuffer()
    frames.add_data(converse.preamble + converse.token("hi") + converse.ending)
    shape = client.meta.service_model.shape_for

    events = list(client.converse_stream(modelId="healthy")["stream"])

    kinds = ["messageStart", "contentBlockDelta", "contentBlockStop", "messageStop", "metadata"]
    assert [frame.headers[":event-type"] for frame in frames] == kinds
    assert {kind for event in events for kind in event} == set(kinds)
    for event in events:
        validate_parameters(event, shape("ConverseStreamOutput"))
    validate_parameters(converse.whole, shape("ConverseResponse"))


@each_cloud_api
@pytest.mark.parametrize("model", ["healthy", "fragmented"])
def test_a_whole_stream_is_a_success(connect_llm, model):
    proxy, client = connect_llm()

    assert read(client, model) == TEXT

    assert proxy.failures() == 0
    proxy.wait_for_circuit(f"up/model/{model}", success_count=1)


@pytest.mark.parametrize("api", [BotoInvoke])
def test_a_whole_stream_in_another_vendors_format_is_a_success(connect_llm):
    proxy, client = connect_llm()

    assert "".join(event["generation"] for event in client.events("llama")) == TEXT

    assert proxy.failures() == 0
    proxy.wait_for_circuit("up/model/llama", success_count=1)


@each_cloud_api
def test_an_open_circuit_raises_and_spares_other_models(connect_llm, api, provider):
    proxy, client = connect_llm(breaker=AT_ONCE)
    assert COMPLAINT in str(error_of(client, lambda: client.ask("broken")))
    proxy.wait_for_circuit("up/model/broken", state="OPEN")
    retrying = api(proxy.url, retries=True)

    whole = error_of(retrying, lambda: retrying.ask("broken"))
    _, streamed = read_until_error(retrying, "broken")

    for error in (whole, streamed):
        assert isinstance(error, retrying.refusal_error)
        assert retrying.headers(error)["x-fuseline-reason"] == "circuit_open"
        assert "circuit" in str(error).lower()
    assert len(provider.requests) == 1
    assert client.ask("healthy") == TEXT


@each_cloud_api
def test_a_timeout_raises(connect_llm, provider):
    proxy, client = connect_llm(timeouts={"request": "300ms"})

    error = error_of(client, lambda: client.ask("silent"))

    assert isinstance(error, client.timeout_error)
    assert client.headers(error)["x-fuseline-reason"] == "timeout"
    assert client.headers(error)["x-should-retry"] == "false"
    assert provider.abandoned.wait(PATIENCE)
    assert_failed_once(proxy, "silent", "timeout")


@each_cloud_api
@pytest.mark.parametrize(
    ("model", "timeout", "tokens"),
    [("silent", "first_token", 0), ("stalled", "idle", 1)],
    ids=["first_token", "idle"],
)
def test_a_stalled_stream_raises(connect_llm, provider, model, timeout, tokens):
    proxy, client = connect_llm(breaker=AT_ONCE, models={model: {"timeouts": {timeout: "300ms"}}})

    received, error = read_until_error(client, model)

    assert received == TOKENS[:tokens]
    assert isinstance(error, client.stream_error)
    assert provider.abandoned.wait(PATIENCE)
    assert_failed_alone(proxy, client, model, "timeout")


@each_cloud_api
def test_a_truncated_stream_raises_though_it_ends_cleanly(connect_llm, api, provider):
    assert read(api(provider.url), "truncated") == TOKENS[0], "alone, the SDK notices nothing"
    proxy, client = connect_llm(breaker=AT_ONCE)

    received, error = read_until_error(client, "truncated")

    assert received == TOKENS[:1]
    assert isinstance(error, client.stream_error)
    assert_failed_alone(proxy, client, "truncated", "cut_stream")


@each_cloud_api
def test_a_connection_dropped_inside_an_event_raises_cleanly(connect_llm):
    """If half a frame were forwarded, the error after it would fail botocore's checksum."""
    proxy, client = connect_llm(breaker=AT_ONCE)

    received, error = read_until_error(client, "dropped")

    assert received == TOKENS[:1]
    assert isinstance(error, client.stream_error)
    assert_failed_alone(proxy, client, "dropped", "cut_stream")


@each_cloud_api
def test_the_providers_error_event_is_a_failure_of_that_model_alone(connect_llm):
    proxy, client = connect_llm(breaker=AT_ONCE)

    received, error = read_until_error(client, "overloaded")

    assert received == TOKENS[:1]
    assert isinstance(error, client.stream_error)
    assert COMPLAINT in str(error)
    assert_failed_alone(proxy, client, "overloaded", "stream_error")


@pytest.mark.parametrize("api", [AnthropicBedrock])
@pytest.mark.parametrize(
    "ending",
    [
        pytest.param(as_chunks(formats.ANTHROPIC.error_event), id="overloaded_error"),
        *(
            pytest.param(exception(f"{kind}Exception"), id=kind)
            for kind in ("internalServer", "modelStreamError", "modelTimeout")
        ),
    ],
)
def test_bedrocks_other_ways_to_fail_in_a_stream_count_too(connect_llm, provider, ending):
    provider.error_event = ending
    proxy, client = connect_llm(breaker=AT_ONCE)

    _, error = read_until_error(client, "overloaded")

    assert COMPLAINT in str(error)
    assert_failed_alone(proxy, client, "overloaded", "stream_error")


@each_bedrock_api
def test_a_validation_frame_is_the_callers_mistake(connect_llm, provider):
    provider.error_event = exception("validationException", "The image cannot be read")
    proxy, client = connect_llm(breaker=AT_ONCE)

    _, error = read_until_error(client, "overloaded")

    assert "The image cannot be read" in str(error)
    assert proxy.failures() == 0
    proxy.wait_for_circuit("up/model/overloaded", state="CLOSED", success_count=0)


@each_cloud_api
def test_throttling_stops_only_that_credential(connect_llm, api, provider):
    proxy, client = connect_llm(breaker=AT_ONCE)
    greedy = api(proxy.url, key=GREEDY)
    assert COMPLAINT in str(error_of(greedy, lambda: greedy.ask("rationed")))
    wait_for_a_limited_credential(proxy)

    # Another prompt has another signature, which must not pass for another credential.
    error = error_of(greedy, lambda: greedy.ask("rationed", "again"))

    assert isinstance(error, greedy.throttling_error)
    assert greedy.headers(error)["x-fuseline-reason"] == "rate_limited"
    assert len(provider.requests) == 1
    assert client.ask("rationed") == TEXT
    assert greedy.ask("healthy") == TEXT
    assert proxy.health()["open_circuits"] == []


RATE_LIMIT_EVENT = formats.event("error", error={"type": "rate_limit_error", "message": COMPLAINT})


@pytest.mark.parametrize(
    ("api", "ending"),
    [
        pytest.param(BotoConverse, exception("throttlingException"), id="frame"),
        pytest.param(AnthropicBedrock, as_chunks(RATE_LIMIT_EVENT), id="chunk"),
        pytest.param(AnthropicVertex, RATE_LIMIT_EVENT, id="event"),
    ],
)
def test_throttling_inside_a_stream_is_the_credentials_too(connect_llm, api, provider, ending):
    provider.error_event = ending
    proxy, client = connect_llm(breaker=AT_ONCE)

    _, error = read_until_error(api(proxy.url, key=GREEDY), "overloaded")

    assert COMPLAINT in str(error)
    wait_for_a_limited_credential(proxy)
    assert client.ask("overloaded") == TEXT
    assert proxy.health()["open_circuits"] == []
