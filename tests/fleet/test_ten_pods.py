"""What ten pods spend on one outage, and how well they hold one limit."""

import itertools
import math
import random
import time
from datetime import datetime

import pytest

from tests.support.fleet.load import statuses
from tests.support.fleet.pod import wait_for_all
from tests.support.waiting import wait_until

THRESHOLD = 5
# Writing the wait turns early probes off, so an open circuit refuses every request.
FIXED_WAIT = {"recovery_timeout": "60s"}
with_and_without = pytest.mark.parametrize("mode", ["shared", "alone"])


def start(rig, mode, names=("up",), **settings):
    upstream = rig.upstream()
    redis = rig.redis().start() if mode == "shared" else None
    return upstream, rig.pods(dict.fromkeys(names, upstream.settings(**settings)), redis)


def openings(pod, circuit):
    records = pod.records(message="circuit opened", circuit=circuit)
    return [datetime.fromisoformat(record["timestamp"]).timestamp() for record in records]


def spread(pods, circuit):
    """Milliseconds from the first pod's opening to the last one's, by their logs."""
    wait_until(lambda: all(openings(pod, circuit) for pod in pods), f"{circuit} to open")
    times = [openings(pod, circuit)[0] for pod in pods]
    return round((max(times) - min(times)) * 1000)


def trip(pod, name):
    assert statuses([pod], f"/{name}/fail", THRESHOLD) == {500: THRESHOLD}


@with_and_without
def test_calls_that_reach_a_failing_upstream(rig, figure, mode):
    names = ["one", "even", *(f"random{seed}" for seed in range(3))]
    upstream, pods = start(rig, mode, names, breaker=FIXED_WAIT)

    def count(name, order):
        before, refused = len(upstream.requests), set()
        while len(refused) < len(pods):
            if (pod := next(order)) not in refused:
                status = pod.call(f"/{name}/fail").status
                assert status in (500, 503)
                assert len(upstream.requests) - before <= 10 * THRESHOLD
                if status == 503:
                    refused.add(pod)
                # The pace matters only where there is news to overtake it.
                time.sleep(0.01 if mode == "shared" else 0)
        wait_for_all(pods, name, "OPEN")
        return len(upstream.requests) - before

    def at_random(seed):
        return map(random.Random(seed).choice, itertools.repeat(pods))

    trip(pods[0], "one")
    wait_for_all(pods if mode == "shared" else pods[:1], "one", "OPEN")
    first = THRESHOLD + count("one", itertools.cycle(pods))
    even = count("even", itertools.cycle(pods))
    chance = [count(f"random{seed}", at_random(seed)) for seed in range(3)]

    figure(f"{mode}: calls before all open: one pod first {first}, in turn {even}, random {chance}")
    if mode == "shared":
        assert first == THRESHOLD
        assert sum(chance) < 3 * 10 * THRESHOLD
    else:
        assert {first, even, *chance} == {10 * THRESHOLD}


def test_an_opening_spreads_to_pods_that_saw_no_failure(rig, figure):
    unused, working = ([f"{kind}{n}" for n in range(5)] for kind in ("unused", "working"))
    upstream, pods = start(rig, "shared", unused + working, breaker=FIXED_WAIT)
    for name in working:
        assert statuses(pods, f"/{name}/work", 1) == {200: 10}

    for label, names in ("had no calls", unused), ("were succeeding", working):
        for name in names:
            trip(pods[0], name)
        figure(f"shared: ms to spread to pods that {label}: {[spread(pods, n) for n in names]}")

    before = len(upstream.requests)
    for name in unused + working:
        assert statuses(pods, f"/{name}/work", 1) == {503: 10}
    assert len(upstream.requests) == before


@with_and_without
def test_probes_in_each_recovery_round(rig, figure, mode):
    breaker = {"recovery_timeout": "1s", "backoff_multiplier": 1}
    upstream, pods = start(rig, mode, breaker=breaker)
    for pod in pods[:1] if mode == "shared" else pods:
        trip(pod, "up")
    spread(pods, "up")

    probes = []
    # The upstream holds each probe until every pod has had the chance to send its own.
    with rig.load(pods, "/up/gate", 0.02, gated=upstream) as load:
        for status in 500, 500, 200:
            wait_until(lambda: upstream.gates, "a probe")
            wait_for_all(pods, "up", "HALF_OPEN")
            load.advance(5, held=lambda: len(upstream.gates))
            probes.append(len(upstream.gates))
            upstream.release(status)
            if status == 500:
                wait_until(
                    lambda: all(len(openings(pod, "up")) > len(probes) for pod in pods),
                    "every pod to open again",
                )
        wait_for_all(pods, "up", "CLOSED")

    figure(f"{mode}: probes in each round: {probes}")
    assert probes == [1 if mode == "shared" else 10] * 3


@with_and_without
def test_a_limit_is_spent_once(rig, figure, mode):
    upstream, pods = start(rig, mode, rate_limit={"requests": 100, "per": "1h"})

    answers = statuses(pods, "/up/work", 120)

    figure(f"{mode}: a limit of 100 an hour let through {answers[200]} of 1200")
    expected = 100 if mode == "shared" else 1000
    assert answers == {200: expected, 429: 1200 - expected}
    assert len(upstream.requests) == expected


def test_a_sliding_limit_holds_to_within_five_percent(rig, figure):
    limit, windows = 100, 3
    upstream, pods = start(rig, "shared", rate_limit={"requests": limit, "per": "1s"})

    with rig.load(pods, "/up/work", 0.02) as load:
        wait_until(lambda: len(upstream.requests) >= limit * (windows + 1), "several windows")

    calls = sorted(load.calls(), key=lambda call: call.sent)
    passed = [call for call in calls if call.status == 200]
    refused = [call for call in calls if call.status == 429]
    assert len(passed) + len(refused) == len(calls)
    assert sum(pod.fallbacks().total() for pod in pods) == 0

    # A call was counted at some time between its sending and its answer. Each bound gives the
    # proxy the benefit of that doubt, so a slow machine cannot fail it.
    most = max(
        sum(first.sent <= call.sent and call.answered < first.sent + 1 for call in passed)
        for first in passed
    )
    fewest = min(
        (
            sum(no.sent - 1.05 <= call.answered and call.sent <= no.answered for call in passed)
            for no in refused
        ),
        default=math.inf,
    )
    spans = [passed[n + limit * windows].answered - passed[n].answered for n in range(limit)]
    rate = limit * windows / (sum(spans) / limit)
    offered = len(calls) / (calls[-1].sent - calls[0].sent)
    figure(
        f"shared: a limit of {limit}/s, offered {offered:.0f}/s, let through {rate:.1f}/s; "
        f"at most {most} in any second, and at least {fewest} before any refusal"
    )
    assert most <= limit * 1.05
    assert fewest >= limit * 0.95
