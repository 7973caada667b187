"""Runs every fault on every route at once, with timeouts and waits that are scaled down."""

import asyncio
import sys
import time
from contextlib import AsyncExitStack

from . import proxies
from .agent import play
from .report import DIRECT, ENVOY, ROUTES, Scores, score
from .servers import Upstreams
from .workload import FAULTS, MIX, Call, schedule

# Cases share a schedule, so without an offset their calls would queue behind each other here.
STAGGER = 0.07


async def set_up(stack: AsyncExitStack, upstreams: Upstreams, route: str) -> dict[str, int]:
    """Returns the port at which the client calls each server."""
    ports = {}
    for name in MIX:
        server = await asyncio.start_server(upstreams.serve, "127.0.0.1", 0)
        stack.callback(server.close)
        ports[name] = server.sockets[0].getsockname()[1]
    if route == DIRECT:
        return ports
    if route == ENVOY:
        proxy = proxies.envoy(proxies.envoy_config(ports, proxies.SCALED_DOWN))
    else:
        proxy = proxies.fuseline(proxies.scaled_down_config(ports))
    return dict.fromkeys(ports, stack.enter_context(proxy))


async def compare(calls: list[Call]) -> Scores:
    cases = {(fault, route): Upstreams(fault, calls) for fault in FAULTS for route in ROUTES}
    async with AsyncExitStack() as stack:
        entries = [await set_up(stack, cases[fault, route], route) for fault, route in cases]
        start = time.monotonic()
        runs = await asyncio.gather(
            *(play(calls, ports, start + n * STAGGER) for n, ports in enumerate(entries))
        )
    return {
        (fault, route): score(fault, outcomes, cases[fault, route].received)
        for (fault, route), outcomes in zip(cases, runs, strict=True)
    }


def run(seed: int) -> Scores:
    scores = asyncio.run(compare(schedule(seed)))
    for (fault, route), result in scores.items():
        if result.lost:
            sys.exit(
                f"{fault.title}, {route}, seed {seed}: {result.lost} healthy calls reached their "
                "server and failed, so the figures are unsound. Is the machine overloaded?"
            )
    return scores
