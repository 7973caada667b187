"""The seed fixes the calls and their faults. How they interleave is up to the machine."""

import asyncio
import os
import time

from tests.support.faults.bench import MIB
from tests.support.faults.calls import VOLLEYS
from tests.support.faults.storm import STREAMS_EACH, Storm
from tests.support.waiting import PATIENCE, until

SEED = int(os.environ.get("SOAK_SEED") or 7470)
SECONDS = float(os.environ.get("SOAK_SECONDS") or 0)
ROUND, LEAST_ROUNDS = 1000, 3
# What an allocator may keep of memory that was freed.
SLACK = 8 * MIB


async def recover(storm, upstream):
    """A probe's permit that was never given back would keep a circuit from closing."""
    async with asyncio.timeout(PATIENCE):
        while True:
            await storm.make([call := storm.call(upstream, "none")])
            if call.outcome == "complete":
                return


async def weather(storm):
    proxy = storm.proxy
    await storm.round(ROUND)
    await storm.rest()
    # The last request for metrics may still have its connection.
    await asyncio.sleep(0.1)
    descriptors, memory = proxy.descriptors(), proxy.memory()

    rounds, end = 0, time.monotonic() + SECONDS
    while rounds < LEAST_ROUNDS or time.monotonic() < end:
        await storm.round(ROUND, starve_above=descriptors if rounds % 3 == 1 else None)
        rounds += 1

    for upstream in ("flapping", "flapping-h2"):
        await recover(storm, upstream)
    await storm.rest()
    await until(lambda: proxy.descriptors() <= descriptors, f"{descriptors} descriptors")
    await until(lambda: proxy.memory() <= memory + SLACK, f"{memory} bytes, from {proxy.memory()}")
    return f"{descriptors} descriptors; {memory / MIB:.1f} MiB, then {proxy.memory() / MIB:.1f}"


def test_nothing_is_lost_under_faults(bench, capsys):
    print(f"SOAK_SEED={SEED}")
    storm = Storm(bench, SEED)
    baseline = bench.run(weather(storm))

    # Without these, a run in which the faults never bit would pass.
    metric = storm.proxy.metric
    assert {"complete", "refused", "error", "aborted", "left"} <= set(storm.seen)
    assert {"complete", "refused", "error", "aborted", "left"} <= set(storm.seen_in_http2)
    assert storm.widest == dict.fromkeys(VOLLEYS, STREAMS_EACH)
    assert {"refused-once", "server-goes-away"} <= set(storm.resent)
    for reason in ("dns", "connect", "tls", "reset", "timeout", "cut_stream"):
        assert metric("fuseline_circuit_breaker_failures_total", reason=reason), reason
    assert metric("fuseline_uninspected_total")
    reloads = metric("fuseline_config_reloads_total", result="success")
    assert reloads >= 10
    with capsys.disabled():
        print(f"\nseed {SEED}: {storm.seen.total()} calls, {dict(storm.seen)}")
        print(f"{storm.seen_in_http2.total()} with HTTP/2 on a side; resent {dict(storm.resent)}")
        print(f"{reloads:.0f} reloads; {baseline}")
