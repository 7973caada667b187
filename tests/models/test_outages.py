"""A real outage opens a circuit, and a restart costs little more than the restart itself."""

import time
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
from callers import CIRCUIT, PAST_THE_THRESHOLD, answers, assert_answers, chat, openai_client

from support.process import wait_until

each_server = pytest.mark.parametrize("kind", ["ollama", "llama.cpp"])

# The proxy dials at least every 5 s, and Ollama loads the model at the first call.
# Without early probes the wait would be 60 s.
BACK_WITHIN = 10
CALLERS_PATIENCE = 4


def assert_comes_back_soon(server, proxy, client):
    # Calls go on while the server starts, so they meet whatever it answers meanwhile.
    wait_until(lambda: answers(client) or server.ready(), "the server to start")
    started = time.monotonic()
    wait_until(lambda: answers(client), "a call to work again")
    delay = time.monotonic() - started
    print(f"calls worked {delay:.1f} s after the server was ready")

    assert delay < BACK_WITHIN
    for _ in range(3):
        assert_answers(client)
    proxy.wait_for_circuit("up", state="CLOSED")
    proxy.wait_for_circuit(CIRCUIT, state="CLOSED")


@each_server
def test_calls_work_soon_after_a_restart(server, proxy):
    client = openai_client(proxy.url)
    assert_answers(client)

    server.stop()
    for _ in range(PAST_THE_THRESHOLD):
        assert not answers(client)
    proxy.wait_for_circuit("up", state="OPEN")
    server.launch()

    assert_comes_back_soon(server, proxy, client)


@pytest.mark.parametrize("kind", ["llama.cpp"])
def test_calls_work_soon_after_the_503s_of_a_loading_model(server, proxy):
    client = openai_client(proxy.url)
    assert_answers(client)
    direct = openai_client(server.url)

    def loading():
        with pytest.raises(openai.APIError) as error:
            chat(direct)
        return "Loading model" in error.value.message

    server.stop()
    server.launch()
    wait_until(loading, "the server to listen")
    for attempt in range(PAST_THE_THRESHOLD):
        with pytest.raises(openai.InternalServerError):
            chat(client, f"attempt-{attempt}")
    proxy.wait_for_circuit(CIRCUIT, state="OPEN")

    assert_comes_back_soon(server, proxy, client)


@each_server
@pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])
def test_callers_who_give_up_on_a_frozen_server_open_the_circuit(server, proxy, stream):
    def ask(client, prompt="hi"):
        reply = chat(client, prompt, max_tokens=1, stream=stream)
        return list(reply) if stream else reply.choices

    def give_up(attempt):
        with pytest.raises(openai.APITimeoutError):
            ask(impatient, f"attempt-{attempt}")

    client = openai_client(proxy.url)
    impatient = openai_client(proxy.url, timeout=CALLERS_PATIENCE)
    # The proxy learns from these how long the model usually takes, which loading it would skew.
    assert_answers(openai_client(server.url))
    for _ in range(10):
        assert ask(client)

    with server.process.frozen():
        with ThreadPoolExecutor(PAST_THE_THRESHOLD) as callers:
            list(callers.map(give_up, range(PAST_THE_THRESHOLD)))
        proxy.wait_for_circuit(CIRCUIT, state="OPEN")

        with pytest.raises(openai.InternalServerError) as refusal:
            ask(impatient)
    assert refusal.value.code == "circuit_open"
