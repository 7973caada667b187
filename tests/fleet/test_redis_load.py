"""What pods cost Redis, by its own INFO. Only counts are asserted, and times are reported."""

import time

from tests.support.fleet.load import statuses
from tests.support.fleet.pod import wait_for_all
from tests.support.waiting import wait_until

RECORDS = 100
# A pod reads the list every 8 to 12 s, so this window holds one reading by each.
SETTLE, WINDOW = 3, 10


def cost(used, command, units):
    calls = used[f"{command}.calls"]
    each = used[f"{command}.usec"] / max(calls, 1)
    return f"{calls / units:.2f} {command.upper()} of {each:.0f} µs"


def fragile(upstream, wait):
    return upstream.settings(breaker={"failure_threshold": 1, "recovery_timeout": wait})


def idle(rig):
    redis = rig.redis().start()
    rig.pods({"up": rig.upstream().settings()}, redis)
    return redis


def with_records(rig, figure):
    redis, names = rig.redis().start(), [f"up{n}" for n in range(RECORDS)]
    pods = rig.pods(dict.fromkeys(names, fragile(rig.upstream(), "1h")), redis)
    before = redis.usage()
    for name in names:
        assert pods[0].call(f"/{name}/fail").status == 500
    wait_until(lambda: all(len(p.health()["open_circuits"]) == RECORDS for p in pods), "the news")
    used = redis.usage() - before

    figure(f"an opening: {cost(used, 'evalsha', RECORDS)}, with {cost(used, 'publish', RECORDS)}")
    assert used["publish.calls"] == RECORDS
    # The nine that follow must not report it back.
    assert used["evalsha.calls"] < 2 * RECORDS
    return redis


def half_open(rig, with_calls):
    redis, upstream = rig.redis().start(), rig.upstream()
    pods = rig.pods({"up": fragile(upstream, "1s")}, redis)
    assert pods[0].call("/up/fail").status == 500
    if with_calls:
        for pod in pods:
            pod.wait_for(message="circuit opened", circuit="up")
        rig.cleanup.enter_context(rig.load(pods, "/up/gate", 0.2, gated=upstream))
    return redis, pods


def test_the_background(rig, figure):
    # Each fleet has a Redis of its own, so that one wait measures them all.
    unused, unused_pods = half_open(rig, with_calls=False)
    busy, busy_pods = half_open(rig, with_calls=True)
    fleets = {
        f"idle, {RECORDS} records": (with_records(rig, figure), 0.2),
        "idle, no records": (idle(rig), 0.2),
        "half-open, no calls": (unused, 0.6),
        "half-open, with calls": (busy, 1.5),
    }
    wait_for_all(unused_pods + busy_pods, "up", "HALF_OPEN")
    time.sleep(SETTLE)
    before = {label: redis.usage() for label, (redis, _) in fleets.items()}
    time.sleep(WINDOW)

    for label, (redis, most) in fleets.items():
        used = redis.usage() - before[label]
        pod_seconds = 10 * used["seconds"]
        figure(f"a pod each second, {label}: {cost(used, 'evalsha', pod_seconds)}")
        assert 0 < used["evalsha.calls"] / pod_seconds <= most
        assert used["publish.calls"] == 0


def test_news_to_many_subscribers(rig, figure):
    """Plain subscribers stand in for pods, since ten are too few to show what delivery costs."""
    redis, subscribers, messages = rig.redis().start(), 500, 50
    for _ in range(subscribers):
        connection = rig.cleanup.enter_context(redis.connect())
        connection.sendall(b"SUBSCRIBE news\r\n")
        assert connection.recv(100)

    before = redis.usage()
    for _ in range(messages):
        assert redis.ask(f"PUBLISH news {'x' * 130}") == subscribers
    used = redis.usage() - before

    figure(f"news: {used['cpu'] / subscribers / messages:.1f} µs of CPU for each subscriber")


def test_a_call(rig, figure):
    redis, upstream, calls = rig.redis().start(), rig.upstream(), 2000
    limited = upstream.settings(rate_limit={"requests": 1_000_000})
    pods = rig.pods({"free": upstream.settings(), "limited": limited}, redis)

    before = redis.usage()
    assert statuses(pods, "/free/work", 30) == {200: 300}
    # The pods' background readings fall where they will.
    assert (redis.usage() - before)["evalsha.calls"] <= 30

    # A full window has more slots to add up than a new one.
    with rig.load(pods, "/limited/work", 0.01):
        time.sleep(1)
    before = redis.usage()
    assert statuses(pods, "/limited/work", calls // 10) == {200: calls}
    used = redis.usage() - before

    figure(f"a limited call: {cost(used, 'evalsha', calls)}, {used['cpu'] / calls:.0f} µs of CPU")
    assert calls <= used["evalsha.calls"] <= calls * 1.05


def test_a_session(rig, figure):
    redis, servers, count = rig.redis().start(), [rig.upstream(), rig.upstream()], 200
    settings = servers[0].settings(endpoints=[server.address for server in servers])
    home, other = rig.pods({"up": settings}, redis, count=2)

    before = redis.usage()
    sessions = [home.call("/up/begin", "POST").headers["mcp-session-id"] for _ in range(count)]
    for session in sessions:
        headers = {"mcp-session-id": session}
        for pod, method in (home, "POST"), (other, "POST"), (other, "POST"), (home, "DELETE"):
            assert pod.call("/up/work", method, headers).status == 200
    used = redis.usage() - before

    commands = ("setex", "get", "del")
    costs = ", ".join(cost(used, command, count) for command in commands)
    figure(f"a session on two pods: {costs}, {used['cpu'] / count:.0f} µs of CPU")
    assert all(count <= used[f"{command}.calls"] <= count * 1.1 for command in commands)
