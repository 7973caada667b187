"""One function for each table of the report."""

import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from statistics import median, quantiles

from tests.support.http import get_text
from tests.support.ports import HOST

from . import load, upstreams
from .processes import BenchError, Server
from .proxies import ENVOY, ENVOY_MCP, EVERY, FUSELINE, HAPROXY, NGINX, Rig
from .report import Samples, Section, Target

CPU_PER_CALL = "CPU per call, µs"
DIRECT = "no proxy"
CHAT_BYTES = 256 * 1024
OPEN_STREAMS = 2000
SMALL = [load.tool_call()]
# Rounds of the same work differ by about a tenth, so "flat" has to allow for that.
NOISE = 1.1


def alternating(names: Iterable[str], rounds: int) -> Iterator[str]:
    """Every other round runs backwards, so that a drifting machine favours nobody."""
    order = list(names)
    for _ in range(rounds):
        yield from order
        order.reverse()


def blank(count: int) -> list[Samples]:
    return [defaultdict(list) for _ in range(count)]


def ratio(samples: Samples, one: str, other: str) -> float:
    return median(samples[one]) / median(samples[other])


def p99(times: list[float]) -> float:
    return quantiles(times, n=100)[98]


def expect_circuits(proxy: Server, pattern: str, count: int) -> None:
    """A call that went by uninspected would look cheap."""
    metrics = get_text(f"http://{HOST}:{proxy.admin_port}/metrics")
    found = len(set(re.findall(pattern, metrics)))
    if found != count:
        raise BenchError(f"expected {count} circuits like {pattern}, and found {found}")


def calls(rig: Rig) -> Section:
    [cpu] = blank(1)
    with upstreams.tools(rig.load_core) as tools, rig.proxies(EVERY, tools.port) as proxies:
        for name in alternating(proxies, rig.short_rounds):
            work = partial(load.flood, proxies[name].port, tools, SMALL, 64, 1)
            cpu[name].append(proxies[name].cpu_us_each(work))
        expect_circuits(proxies[FUSELINE], r"tool_\d{4}", 1)
    over_haproxy, under_envoy = ratio(cpu, FUSELINE, HAPROXY), ratio(cpu, ENVOY_MCP, FUSELINE)
    return Section(
        "Small tool calls",
        "A `tools/call` on 64 connections, as fast as it is answered. CPU includes the kernel's.",
        {CPU_PER_CALL: cpu},
        [
            Target("CPU per small call, over HAProxy's", over_haproxy, 1.4, "times"),
            Target("Envoy's with its MCP filter, over ours", under_envoy, 2.5, "times", "at least"),
        ],
    )


def latency(rig: Rig, one_core: bool = False) -> Section:
    if one_core:
        rig = replace(rig, proxy_core=rig.load_core)
    middle, tail = blank(2)
    count = load.RATE * rig.seconds
    with upstreams.tools(rig.load_core) as tools, rig.proxies(EVERY, tools.port) as proxies:
        ports = {DIRECT: tools.port} | {name: proxy.port for name, proxy in proxies.items()}
        for name in alternating(ports, rig.rounds):
            before = tools.calls()
            # The first calls open connections.
            times = load.paced(ports[name], SMALL[0], count, b"3 results")[20:]
            load.expect_calls(tools, before, count)
            middle[name].append(median(times))
            tail[name].append(p99(times))

    def added(samples: Samples) -> Samples:
        return {
            name: [own - base for own, base in zip(samples[name], samples[DIRECT], strict=True)]
            for name in EVERY
        }

    more, more_tail = added(middle), added(tail)
    ours, envoys = median(more_tail[FUSELINE]), median(more_tail[ENVOY])
    title, method = (
        ("Latency on one core", "The same, with the proxy on the load's core.")
        if one_core
        else (
            "Latency",
            "1,000 evenly spaced calls a second on one connection. "
            "Added is the difference from the same round with no proxy.",
        )
    )
    work = f"{title.lower()}, added"
    return Section(
        title,
        method,
        {"median, ms": middle, "p99, ms": tail, "median added": more, "p99 added": more_tail},
        [
            Target(f"{work}, median", median(more[FUSELINE]), 0.1, "ms", "under"),
            Target(f"{work}, p99, against Envoy's", ours, envoys, "ms", "under"),
        ],
    )


def one_core(rig: Rig) -> Section:
    return latency(rig, one_core=True)


def refusal(rig: Rig) -> Section:
    middle, tail = blank(2)
    call = load.tool_call(path="/unprobed/broken")
    with upstreams.tools(rig.load_core) as tools, rig.proxy(FUSELINE, tools.port) as proxy:
        load.paced(proxy.port, call, 10, b"error")
        before = tools.calls()
        for _ in range(rig.rounds):
            times = load.paced(proxy.port, call, load.RATE, b"circuit_open")
            middle[FUSELINE].append(median(times))
            tail[FUSELINE].append(p99(times))
        load.expect_calls(tools, before, 0)
    return Section(
        "Refusal by an open circuit",
        "The whole round trip, at 1,000 calls a second. "
        "Early probes are off, and no call reached the upstream.",
        {"median, ms": middle, "p99, ms": tail},
        [Target("refusal, p99", median(tail[FUSELINE]), 1, "ms", "under")],
    )


def llm(rig: Rig) -> Section:
    per_call, per_event = blank(2)
    request = [load.chat(CHAT_BYTES)]
    names = (FUSELINE, HAPROXY, NGINX, ENVOY)
    with upstreams.model() as model, rig.proxies(names, model.port) as proxies:
        for name in alternating(proxies, rig.short_rounds):
            proxy = proxies[name]
            send = partial(load.flood, proxy.port, model, request, 8, 1)
            per_call[name].append(proxy.cpu_us_each(send))
            stream = partial(load.stream_tokens, proxy.port, model, 50)
            per_event[name].append(proxy.cpu_us_each(stream))
        expect_circuits(proxies[FUSELINE], "big-model", 1)
    return Section(
        "Chat requests and token streams",
        "A 256 KB request with `model` last, on 8 connections; and 50 streams of 100 events, "
        "10 ms apart. Only Fuseline reads either.",
        {"CPU per request, µs": per_call, "CPU per event, µs": per_event},
        [
            Target(f"CPU per {work}, over Envoy's", ratio(cpu, FUSELINE, ENVOY), 1, "times")
            for work, cpu in (("256 KB request", per_call), ("stream event", per_event))
        ],
    )


def memory(rig: Rig) -> Section:
    idle, own, busy, held = blank(4)
    for name in alternating(EVERY, rig.rounds):
        with upstreams.tools(rig.load_core) as tools, rig.proxy(name, tools.port) as proxy:
            time.sleep(0.2)
            idle[name].append(proxy.mib())
            own[name].append(proxy.mib("RssAnon"))
            load.flood(proxy.port, tools, SMALL, 64, 1)
            busy[name].append(proxy.mib("VmHWM"))
        if name == ENVOY_MCP:
            continue
        with (
            upstreams.model() as model,
            rig.proxy(name, model.port) as proxy,
            load.streams(proxy.port, model, OPEN_STREAMS, hold=True),
        ):
            held[name].append(proxy.mib())
    ours, envoys = median(held[FUSELINE]), median(held[ENVOY])
    return Section(
        "Memory",
        "Resident memory of a new process, in MiB, with its binary read from disk. "
        "At 64 connections it is the peak.",
        {"idle": idle, "of that, unshared": own, "64 connections": busy, "2,000 streams": held},
        [
            Target("memory, idle", median(idle[FUSELINE]), 12, "MiB"),
            Target("memory, 64 connections", median(busy[FUSELINE]), 20, "MiB"),
            Target("memory, 2,000 open streams, against Envoy's", ours, envoys, "MiB", "under"),
        ],
    )


def start(rig: Rig) -> Section:
    times = []
    with upstreams.tools(rig.load_core) as tools:
        for _ in range(3 * rig.rounds):
            with rig.proxy(FUSELINE, tools.port) as proxy:
                times.append(proxy.start_ms)
    return Section(
        "Start",
        "From starting the process until the proxy port accepts and `/ready` answers 200.",
        {"start to ready, ms": {FUSELINE: times}},
        [Target("start to ready", median(times), 50, "ms", "under")],
    )


def circuits(rig: Rig) -> Section:
    [cpu] = blank(1)
    counts = {"1 circuit": 1, "100 circuits": 100, "1,000 circuits": 1000}
    with upstreams.tools(rig.load_core) as tools, ExitStack() as stack:
        proxies = {name: stack.enter_context(rig.proxy(FUSELINE, tools.port)) for name in counts}
        for name in alternating(counts, rig.short_rounds):
            # As many requests in each case, so that wrk's own cost is the same.
            requests = [load.tool_call(turn % counts[name]) for turn in range(1000)]
            work = partial(load.flood, proxies[name].port, tools, requests, 64, 1)
            cpu[name].append(proxies[name].cpu_us_each(work))
        resident = {name: [proxy.mib()] for name, proxy in proxies.items()}
        for name, proxy in proxies.items():
            expect_circuits(proxy, r"tool_\d{4}", counts[name])
    rise = ratio(cpu, "1,000 circuits", "1 circuit")
    return Section(
        "From 1 to 1,000 circuits",
        "Small calls on 64 connections, spread evenly over that many tools. "
        "Within a tenth counts as flat.",
        {CPU_PER_CALL: cpu, "memory, MiB": resident},
        [Target("CPU per call at 1,000 circuits, over that at 1", rise, NOISE, "times")],
    )


def growth(rig: Rig) -> Section:
    cpu, grown = blank(2)
    bodies = {"256 KB request": CHAT_BYTES, "2,560 KB request": 10 * CHAT_BYTES}
    counts = {"200 open streams": OPEN_STREAMS // 10, "2,000 open streams": OPEN_STREAMS}
    for name in alternating([*bodies, *counts], rig.short_rounds):
        with upstreams.model() as model, rig.proxy(FUSELINE, model.port) as proxy:
            idle, before = proxy.mib(), proxy.cpu_us()
            if name in bodies:
                work = partial(load.flood, proxy.port, model, [load.chat(bodies[name])], 8, 1)
                cpu[name].append(proxy.cpu_us_each(work) / 1000)
            else:
                with load.streams(proxy.port, model, counts[name], hold=True):
                    cpu[name].append((proxy.cpu_us() - before) / 1000)
            grown[name].append(proxy.mib("VmHWM") - idle)
            expect_circuits(proxy, "big-model", 1)
    return Section(
        "Ten times the work",
        "CPU is for one request of 8 in flight, or for opening all the streams. "
        "Memory is the peak above idle.",
        {"CPU, ms": cpu, "memory, MiB": grown},
        [
            Target(f"{cost} at ten times the {work}", ratio(samples, big, small), 10, "times")
            for work, (small, big) in (("body", list(bodies)), ("streams", list(counts)))
            for cost, samples in (("CPU", cpu), ("memory", grown))
        ],
    )


MEASURES: dict[str, Callable[[Rig], Section]] = {
    measure.__name__: measure
    for measure in (calls, latency, one_core, refusal, llm, memory, start, circuits, growth)
}
