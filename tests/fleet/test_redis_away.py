"""Redis goes away under load, and comes back."""

from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from tests.support.fleet.load import statuses
from tests.support.fleet.pod import REDIS_CIRCUIT, wait_for_all
from tests.support.peers import relay_to
from tests.support.servers import Peer
from tests.support.waiting import wait_until

PODS, LIMIT = 3, 20
CALLERS_EACH = 5


def start(rig, upstream, redis, count=PODS):
    scarce = upstream.settings(rate_limit={"requests": LIMIT, "per": "1h"})
    fragile = upstream.settings(breaker={"failure_threshold": 1, "recovery_timeout": "1h"})
    upstreams = {
        # Never used up, so every call asks Redis and none has a reason to be refused.
        "up": upstream.settings(rate_limit={"requests": 1_000_000}),
        "during": scarce,
        "after": scarce,
        "broken": fragile,
    }
    return rig.pods(upstreams, redis, count, timeout="1s", breaker={"recovery_timeout": "500ms"})


def fallbacks(pods):
    return sum((pod.fallbacks() for pod in pods), Counter())


def assert_sharing_resumes(pods, load):
    wait_for_all(pods, REDIS_CIRCUIT, "CLOSED")

    def no_more_fallbacks():
        before = fallbacks(pods)
        load.advance(3)
        return fallbacks(pods) == before

    wait_until(no_more_fallbacks, "calls to be counted in Redis")
    assert statuses(pods, "/after/work", LIMIT) == {200: LIMIT, 429: LIMIT * (PODS - 1)}


def assert_none_failed(load, pods, figure, label):
    answers = Counter(call.status for call in load.calls())
    figure(f"Redis {label}: answers {dict(answers)}, fallbacks {dict(fallbacks(pods))}")
    assert set(answers) == {200}


@contextmanager
def killed(redis):
    redis.process.kill()
    yield
    redis.start()


def frozen(redis):
    return redis.process.frozen()


@contextmanager
def absent(redis):
    yield
    redis.start()


@pytest.mark.parametrize("away", [killed, frozen, absent])
def test_calls_neither_fail_nor_wait(rig, figure, away):
    redis = rig.redis() if away is absent else rig.redis().start()
    pods = start(rig, rig.upstream(), redis)

    with rig.load(pods * CALLERS_EACH, "/up/work", 0.04) as load:
        load.advance(3)
        with away(redis):
            for pod in pods:
                wait_until(lambda p=pod: p.circuit(REDIS_CIRCUIT)["times_opened"], "its circuit")
            # Calls that began before the opening may still be waiting.
            load.advance(2)
            before, calls_before = fallbacks(pods), len(load.calls())

            assert statuses(pods, "/during/work", LIMIT + 5) == {200: LIMIT * PODS, 429: 5 * PODS}
            assert pods[0].call("/broken/fail").status == 500
            pods[0].wait_for_circuit("broken", state="OPEN")
            # Through a failed probe too: no call may be used as one.
            for pod in pods:
                wait_until(lambda p=pod: p.circuit(REDIS_CIRCUIT)["times_opened"] > 1, "a probe")
                assert pod.ready()
            load.advance(2)

            calls = len(load.calls()) - calls_before
            since = fallbacks(pods) - before
            assert set(since) == {"circuit_open"}
            # Each caller may have had one call counted and not yet answered.
            assert since["circuit_open"] >= calls + LIMIT * PODS - PODS * CALLERS_EACH

        assert_sharing_resumes(pods, load)
        wait_for_all(pods, "broken", "OPEN")

    assert_none_failed(load, pods, figure, away.__name__)


def test_a_restart_that_loses_everything(rig, figure):
    upstream, redis = rig.upstream(), rig.redis().start()
    pods = start(rig, upstream, redis)
    assert pods[0].call("/broken/fail").status == 500
    wait_for_all(pods, "broken", "OPEN")
    assert statuses(pods[:1], "/during/work", LIMIT) == {200: LIMIT}

    with rig.load(pods * CALLERS_EACH, "/up/work", 0.04) as load:
        load.advance(3)
        redis.process.kill()
        redis.start()

        assert_sharing_resumes(pods, load)
        # Redis has forgotten what this pod spent, but the pod has not.
        assert pods[0].call("/during/work").status == 429
        newcomer = start(rig, upstream, redis, count=1)
        wait_for_all(newcomer, "broken", "OPEN")

    assert_none_failed(load, pods, figure, "restarted empty")


@pytest.mark.parametrize("cure", ["promoted", "replaced"])
def test_a_replica_is_away_until_the_address_leads_to_a_primary(rig, figure, cure):
    old, new = rig.redis().start(), rig.redis()
    # As a Service does, it leaves connections where they are when it is pointed elsewhere.
    service = rig.cleanup.enter_context(Peer(relay_to(old.port)))
    pods = start(rig, rig.upstream(), SimpleNamespace(port=service.port, process=old.process))

    with rig.load(pods * CALLERS_EACH, "/up/work", 0.04) as load:
        load.advance(3)
        assert not fallbacks(pods)
        assert old.ask(f"REPLICAOF 127.0.0.1 {rig.redis().port}") == "OK"
        for pod in pods:
            wait_until(lambda p=pod: p.circuit(REDIS_CIRCUIT)["failure_count"], "a failure")
            wait_until(lambda p=pod: "read only replica" in p.output(), "the cause to be logged")
        assert statuses(pods, "/during/work", LIMIT + 5) == {200: LIMIT * PODS, 429: 5 * PODS}
        assert all(pod.ready() for pod in pods)

        if cure == "promoted":
            assert old.ask("REPLICAOF NO ONE") == "OK"
        else:
            service.RequestHandlerClass = relay_to(new.start().port)
        assert_sharing_resumes(pods, load)

    assert_none_failed(load, pods, figure, f"read-only, then {cure}")
