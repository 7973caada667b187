"""Runs every fault on every route at once, seed after seed, and prints the comparison."""

import argparse
import asyncio
import shutil
import signal
import sys
import time
from contextlib import AsyncExitStack

from . import proxies
from .agent import play
from .report import ENVOY, FUSELINE, ROUTES, Scores, render, score
from .servers import Upstreams
from .workload import FAULTS, MIX, SEEDS, Call, schedule

PROXIES = {ENVOY: proxies.envoy, FUSELINE: proxies.fuseline}
# Cases share a schedule, so without an offset their calls would queue behind each other here.
STAGGER = 0.07


async def set_up(stack: AsyncExitStack, upstreams: Upstreams, route: str) -> dict[str, int]:
    """Returns the port at which the client calls each server."""
    ports = {}
    for name in MIX:
        server = await asyncio.start_server(upstreams.serve, "127.0.0.1", 0)
        stack.callback(server.close)
        ports[name] = server.sockets[0].getsockname()[1]
    if route in PROXIES:
        return dict.fromkeys(ports, stack.enter_context(PROXIES[route](ports)))
    return ports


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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.outage", description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=SEEDS, metavar="SEED", help="default: %(default)s"
    )
    seeds = dict.fromkeys(parser.parse_args().seeds)
    if not shutil.which(proxies.FUSELINE):
        sys.exit(f"{proxies.FUSELINE} is missing: run cargo build --release, or set FUSELINE_BIN")
    if not shutil.which(proxies.ENVOY):
        sys.exit("envoy is not on PATH: run scripts/tool envoy, and add .tools/bin to PATH")
    # Unwinding stops the proxies, which the default action would leave running.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    print(render({seed: run(seed) for seed in seeds}, proxies.envoy_version()))


if __name__ == "__main__":
    main()
