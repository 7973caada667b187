"""Pods with the built-in breaker settings, in front of one model."""

import json
import socket
import time
import uuid
from collections import Counter
from contextlib import contextmanager, suppress

import pytest

from tests.support.fleet.pod import wait_for_all
from tests.support.http import JSON_CONTENT, exchange
from tests.support.servers import Peer, Recording
from tests.support.waiting import wait_until

PODS, THRESHOLD = 5, 5
CHAT, CIRCUIT = "/up/v1/chat/completions", "up/model/big"
# The server answers 500 to a prompt that begins so, and does not say why.
# Good prompts are random hex, so this must not be.
BAD = "wrong"
# Early probes are due this many seconds after an opening.
SCHEDULE = (0.5, 1, 2, 4, 8, 16, 32)
RECORDS, NEWS = "fuseline:v1:circuits", "fuseline:v1:news:0"


class Chat(Recording):
    def setup(self):
        super().setup()
        self.server.connections.append(self.connection)

    def do_POST(self):
        prompt = json.loads(self.record())["messages"][0]["content"]
        self.server.arrivals.append(time.monotonic())
        message = {"role": "assistant", "content": "Hello"}
        status, answer = 200, {"choices": [{"message": message, "finish_reason": "stop"}]}
        if self.server.is_failing or prompt.startswith(BAD):
            status, answer = 500, {"error": {"message": "Something went wrong"}}
        self.reply_json(status, answer)


class Provider(Peer):
    def __init__(self):
        self.is_failing = False
        self.arrivals = []
        self.connections = []
        super().__init__(Chat)


@contextmanager
def errors(provider):
    provider.is_failing = True
    yield
    provider.is_failing = False


@contextmanager
def restart(provider):
    provider.shutdown()
    provider.socket.close()
    # Bound but not listening, it refuses connections and keeps the port.
    provider.socket = socket.socket()
    provider.server_bind()
    for connection in provider.connections:
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
    try:
        yield
    finally:
        provider.server_activate()
        provider.serve()


def chat(connection, path, prompt=None):
    """With no prompt, the request is unlike any other."""
    messages = [{"role": "user", "content": prompt or uuid.uuid4().hex}]
    body = json.dumps({"model": "big", "messages": messages})
    return exchange(connection, path, "POST", body, JSON_CONTENT)


def ask(pod, prompt=None):
    with pod.connect() as connection:
        return chat(connection, CHAT, prompt).status


@pytest.fixture
def provider(cleanup):
    return cleanup.enter_context(Provider())


@pytest.fixture
def redis(rig):
    return rig.redis().start()


def start(rig, provider, redis, count=PODS):
    return rig.pods({"up": {"url": provider.url, "protocol": "openai"}}, redis, count)


def wait_until_all_refuse(pods):
    for pod in pods:
        pod.wait_for_circuit(CIRCUIT, state="OPEN", refuses_only=None)


def repeat_until_open(pod, prompt):
    assert [ask(pod, prompt) for _ in range(THRESHOLD)] == [500] * THRESHOLD
    pod.wait_for_circuit(CIRCUIT, state="OPEN", refuses_only=1)


@pytest.mark.parametrize("mode", ["shared", "alone"])
def test_a_lasting_outage_gets_the_early_probes_of_one_pod(rig, provider, figure, mode):
    span = 10
    pods = start(rig, provider, rig.redis().start() if mode == "shared" else None)

    with rig.load(pods, CHAT, 0.02, send=chat) as load:
        load.advance(3)
        with errors(provider):
            began = time.monotonic()
            wait_until_all_refuse(pods)
            # Calls that were let in before the opening have arrived by the end of the next one.
            load.advance(2)
            opened = time.monotonic()
            wait_until(lambda: time.monotonic() > opened + span, "the probes")
            probes = [at for at in provider.arrivals if opened < at <= opened + span]
            circuits = [pod.circuit(CIRCUIT) for pod in pods]

    times = [round(at - began, 1) for at in probes]
    figure(f"{mode}: early probes by {PODS} pods in {span} s: {len(probes)}, at {times} s")
    # On a slow machine the first probes go before the counting begins.
    most = sum(due <= span + opened - began for due in SCHEDULE)
    fewest = sum(opened - began < due < span for due in SCHEDULE)
    probers = 1 if mode == "shared" else PODS
    # Two probes that are due close together may go as one, while the turn passes between pods.
    assert max(fewest - 1, 1) * probers <= len(probes) <= most * probers
    assert {(circuit["state"], circuit["times_opened"]) for circuit in circuits} == {("OPEN", 1)}


@pytest.mark.parametrize("blip", [errors, restart])
def test_every_pod_serves_again_soon_after_a_blip(rig, provider, redis, figure, blip):
    pods = start(rig, provider, redis)

    with rig.load(pods, CHAT, 0.02, send=chat) as load:
        load.advance(3)
        with blip(provider):
            began = time.monotonic()
            for pod in pods:
                pod.wait_for(message="circuit opened")
            wait_until(lambda: time.monotonic() > began + 1, "the blip to end")
        ended = time.monotonic()

        def all_closed():
            circuits = [circuit for pod in pods for circuit in pod.health()["breakers"].values()]
            return all(circuit["state"] == "CLOSED" for circuit in circuits)

        wait_until(all_closed, "every circuit to close")
        load.advance(10)

    failed = [call for call in load.calls() if call.status != 200]
    assert {call.pod for call in failed if call.status == 503} == set(pods)
    delay = max(call.sent for call in failed) - ended
    figure(f"shared: the last refusal came {delay:.1f} s after a blip ({blip.__name__})")
    # The next early probe is at most as far off as the blip was long, and then the news spreads.
    assert delay < ended - began + 3


@pytest.mark.parametrize("at", range(3), ids=["the same pod", "another pod", "a new pod"])
def test_a_bad_request_is_refused_everywhere_and_others_pass(rig, provider, redis, at):
    pods = start(rig, provider, redis, count=2)
    repeat_until_open(pods[0], BAD)
    pods += start(rig, provider, redis, count=1)
    for pod in pods:
        pod.wait_for_circuit(CIRCUIT, state="OPEN", refuses_only=1)

    # One of the two may be an early probe.
    for pod in pods:
        assert 503 in (ask(pod, BAD), ask(pod, BAD))

    assert ask(pods[at]) == 200
    wait_for_all(pods, CIRCUIT, "CLOSED")


@pytest.mark.parametrize("pause", [0.02, 0.3], ids=["busy", "quiet"])
def test_a_caller_who_keeps_repeating_a_bad_request_locks_nobody_out(rig, provider, redis, pause):
    pods = start(rig, provider, redis)

    def repeat(connection, path):
        return chat(connection, path, BAD)

    # A good call at the bad caller's own pod ends its run of failures, so those come seldom.
    with (
        rig.load(pods[1:], CHAT, pause, send=chat) as elsewhere,
        rig.load(pods[:1], CHAT, 0.4, send=chat) as beside,
        rig.load(pods[:1], CHAT, 0.01, send=repeat) as bad,
    ):
        wait_until(lambda: pods[0].health()["breakers"].get(CIRCUIT), "the first call")
        wait_until(lambda: pods[0].circuit(CIRCUIT)["times_opened"] >= 8, "several openings")

    good = Counter(call.status for call in elsewhere.calls() + beside.calls())
    assert set(good) == {200}, good
    assert {call.status for call in bad.calls()} == {500, 503}


def test_a_second_request_that_fails_in_another_pod_ends_the_exception(rig, provider, redis):
    pods = start(rig, provider, redis)
    with errors(provider):
        repeat_until_open(pods[0], "Hello")
        pods[1].wait_for_circuit(CIRCUIT, state="OPEN", refuses_only=1)

        assert ask(pods[1]) == 500
        wait_until_all_refuse(pods)


def stored_record(redis):
    """The field and content of the only record."""
    field = redis.ask(f"""EVAL "return redis.call('HKEYS', KEYS[1])[1]" 1 {RECORDS}""")
    return field, json.loads(redis.ask(f"HGET {RECORDS} {field}"))


def write_as_released(redis, field, state):
    """Stores and announces a record with only the members that version 0.1.0 writes."""
    now = int(time.time() * 1000)
    both = {"v": 1, "state": state, "round": 0}
    if state == "open":
        both["reason"] = "status"
    record = {**both, "at": now, "expires": now + 600_000, "reporters": {}, "leases": {}}
    view = {**both, "circuit": field, "id": now, "age": 0}
    redis.ask(f"HSET {RECORDS} {field} '{json.dumps(record)}'")
    redis.ask(f"PUBLISH {NEWS} '{json.dumps(view)}'")


def test_a_record_without_early_probes_is_obeyed(rig, provider, redis):
    pods = start(rig, provider, redis, count=2)
    repeat_until_open(pods[0], BAD)
    wait_for_all(pods, CIRCUIT, "OPEN")
    field, _ = stored_record(redis)

    write_as_released(redis, field, "closed")
    wait_for_all(pods, CIRCUIT, "CLOSED")

    write_as_released(redis, field, "open")
    pods += start(rig, provider, redis, count=1)
    wait_until_all_refuse(pods)
    assert [pod.circuit(CIRCUIT)["next_probe"] for pod in pods] == ["recovery"] * 3
    assert [ask(pod) for pod in pods] == [503] * 3

    write_as_released(redis, field, "closed")
    wait_for_all(pods, CIRCUIT, "CLOSED")
    assert [ask(pod) for pod in pods] == [200] * 3


def test_a_record_with_early_probes_only_adds_members(rig, provider, redis):
    """A pod of version 0.1.0 deletes a record that lacks one of these, and ignores any others."""
    pods = start(rig, provider, redis, count=2)
    repeat_until_open(pods[0], BAD)
    wait_for_all(pods, CIRCUIT, "OPEN")

    _, record = stored_record(redis)

    assert {"v": 1, "state": "open", "round": 0, "reason": "status"}.items() <= record.items()
    assert {"at", "expires", "reporters", "leases", "next_probe", "requests"} <= record.keys()
