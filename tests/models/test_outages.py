"""A real outage opens a circuit, and a restart costs little more than the restart itself."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest

from tests.support.models.callers import (
    CIRCUIT,
    PAST_THE_THRESHOLD,
    answers,
    assert_answers,
    chat,
    openai_client,
)
from tests.support.waiting import wait_until

each_server = pytest.mark.parametrize("kind", ["ollama", "llama.cpp"])

# The proxy dials a server that it cannot reach at least this often.
DIAL_INTERVAL = 5


def assert_comes_back_soon(server, proxy, client, down_since):
    """Early probes double their gaps, so the wait is about as long as the outage at most.

    Without them it would be 60 s.
    """

    def start_of_a_working_call():
        # Its end would include the time that Ollama takes to load the model.
        start = time.monotonic()
        return answers(client) and start

    server.launch()
    # Calls go on while the server starts, so they meet whatever it answers meanwhile.
    wait_until(lambda: answers(client) or server.ready(), "the server to start")
    up_since = time.monotonic()
    outage = up_since - down_since
    delay = wait_until(start_of_a_working_call, "a call to work again") - up_since
    print(f"calls worked {delay:.1f} s after an outage of {outage:.1f} s")

    assert delay < outage + DIAL_INTERVAL
    for _ in range(3):
        assert_answers(client)
    proxy.wait_for_circuit("up", state="CLOSED")
    proxy.wait_for_circuit(CIRCUIT, state="CLOSED")


def stop_until_the_circuit_opens(server, proxy, client):
    server.stop()
    for _ in range(PAST_THE_THRESHOLD):
        assert not answers(client)
    proxy.wait_for_circuit("up", state="OPEN")


def meets_a_loading_model(client):
    # The requests differ, or a circuit that opened would refuse only them.
    with pytest.raises(openai.InternalServerError) as error:
        chat(client, uuid.uuid4().hex)
    return "Loading model" in error.value.message


@each_server
def test_calls_work_soon_after_a_restart(server, proxy):
    client = openai_client(proxy.url)
    assert_answers(client)

    down_since = time.monotonic()
    stop_until_the_circuit_opens(server, proxy, client)

    assert_comes_back_soon(server, proxy, client, down_since)


@pytest.mark.parametrize("kind", ["llama.cpp"])
def test_calls_work_soon_after_the_503s_of_a_loading_model(server, proxy):
    client = openai_client(proxy.url)
    assert_answers(client)

    down_since = time.monotonic()
    with server.loading():
        assert meets_a_loading_model(client)
        for _ in range(PAST_THE_THRESHOLD):
            meets_a_loading_model(client)
        proxy.wait_for_circuit(CIRCUIT, state="OPEN")

    assert_comes_back_soon(server, proxy, client, down_since)


@pytest.mark.parametrize("kind", ["llama.cpp"])
def test_calls_work_soon_after_a_restart_whose_probes_meet_a_loading_model(server, proxy):
    """llama.cpp listens before it loads, so it can be reached well before it can answer."""
    client = openai_client(proxy.url)
    assert_answers(client)

    down_since = time.monotonic()
    stop_until_the_circuit_opens(server, proxy, client)
    with server.loading():
        for _ in range(2):
            wait_until(lambda: meets_a_loading_model(client), "a call to reach the server")

    assert_comes_back_soon(server, proxy, client, down_since)


@each_server
@pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])
def test_callers_who_give_up_on_a_frozen_server_open_the_circuit(server, proxy, stream):
    def ask(client, prompt="hi"):
        reply = chat(client, prompt, max_tokens=1, stream=stream)
        return list(reply) if stream else reply.choices

    def give_up(attempt):
        with pytest.raises(openai.APITimeoutError):
            ask(impatient, f"attempt-{attempt}")

    def seconds_to_answer():
        start = time.monotonic()
        assert ask(client)
        return time.monotonic() - start

    client = openai_client(proxy.url)
    # The proxy learns from these how long the model usually takes, which loading it would skew.
    assert_answers(openai_client(server.url))
    slowest = max(seconds_to_answer() for _ in range(10))
    # Far longer than usual, however busy the machine is.
    impatient = openai_client(proxy.url, timeout=2 + 5 * slowest)

    with server.process.frozen():
        with ThreadPoolExecutor(PAST_THE_THRESHOLD) as callers:
            list(callers.map(give_up, range(PAST_THE_THRESHOLD)))
        proxy.wait_for_circuit(CIRCUIT, state="OPEN")

        with pytest.raises(openai.InternalServerError) as refusal:
            ask(impatient)
    assert refusal.value.code == "circuit_open"
