"""Plays plans side by side. Each route of each plan has its own servers and its own proxy."""

import asyncio
import gc
from contextlib import AsyncExitStack
from dataclasses import dataclass

from .. import proxies
from ..report import DIRECT, ENVOY, ROUTES
from ..workload import MIX
from .calls import Call
from .client import Attempt, make
from .schedule import Plan
from .server import Clock, Server

RARE_FULL_COLLECTIONS = (700, 10, 1_000_000)
# Seconds. Calls that begin later than this miss much of the blip that they were meant to meet.
MOST_DELAY = 0.25


@dataclass(frozen=True)
class Route:
    servers: list[Server]
    # The port at which the client calls each server.
    ports: dict[str, int]


@dataclass(frozen=True)
class Record:
    plan: Plan
    # By route, the attempts of each of the plan's calls.
    attempts: dict[str, list[list[Attempt]]]
    # By route, the requests that reached a server during its outage.
    hits: dict[str, list[tuple[float, Call]]]


async def set_up(stack: AsyncExitStack, plan: Plan, route: str, clock: Clock) -> Route:
    servers = {name: Server(plan.calls, plan.outages.get(name), clock) for name in MIX}
    for server in servers.values():
        await server.listen()
        stack.callback(server.close)
    ports = {name: server.port for name, server in servers.items()}
    if route == DIRECT:
        return Route(list(servers.values()), ports)
    if route == ENVOY:
        proxy = proxies.envoy(proxies.envoy_config(ports, proxies.BUILT_IN))
    else:
        proxy = proxies.fuseline(proxies.built_in_config(ports))
    return Route(list(servers.values()), dict.fromkeys(ports, stack.enter_context(proxy)))


async def play(plan: Plan, routes: dict[str, Route], clock: Clock) -> Record:
    tasks: dict[str, list[asyncio.Task[list[Attempt]]]] = {name: [] for name in routes}
    async with asyncio.TaskGroup() as group:
        for route in routes.values():
            for server in route.servers:
                group.create_task(server.close_port_on_schedule())
        for index, call in enumerate(plan.calls):
            await clock.until(call.at)
            for name, route in routes.items():
                port = route.ports[call.request.server]
                tasks[name].append(group.create_task(make(index, call, port, clock)))
    return Record(
        plan,
        attempts={name: [task.result() for task in tasks[name]] for name in routes},
        hits={
            name: [hit for server in route.servers for hit in server.hits]
            for name, route in routes.items()
        },
    )


async def play_all(plans: list[Plan]) -> list[Record]:
    clock = Clock()
    async with AsyncExitStack() as stack:
        copies = [
            {route: await set_up(stack, plan, route, clock) for route in ROUTES} for plan in plans
        ]
        # A full collection of the run's records would pause every client and server at once.
        gc.set_threshold(*RARE_FULL_COLLECTIONS)
        clock.restart()
        return await asyncio.gather(
            *(play(plan, routes, clock) for plan, routes in zip(plans, copies, strict=True))
        )


def punctuality(records: list[Record]) -> str:
    delays = sorted(
        attempts[0].began - call.at
        for record in records
        for call, attempts in zip(record.plan.calls, record.attempts[DIRECT], strict=True)
    )
    usual = delays[len(delays) * 99 // 100]
    text = (
        f"99% of the calls began within {usual * 1000:.0f} ms of their time, and all within "
        f"{delays[-1] * 1000:.0f} ms."
    )
    if usual > MOST_DELAY:
        return f"{text} **The machine was overloaded, so these figures are unsound.**"
    return text
