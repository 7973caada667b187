"""Rounds of mixed calls and faults, with reloads throughout."""

import asyncio
import itertools
import random
import resource
from collections import Counter

import network
from calls import (
    ABANDONED,
    FAULTS,
    HEALTHY,
    INSPECTED,
    POISONS,
    RESETS,
    SPOILED,
    STALLS,
    UNSENT,
    Call,
)
from wire import Wire, head, until

from support.process import PATIENCE

CALLERS = 32
GAUGES = ("fuseline_in_flight_requests", "fuseline_buffered_bytes", "fuseline_connections")
# Only for these is a healthy call sure to succeed.
SOUND = ("up", "named", "secure")


class Storm:
    def __init__(self, bench, seed):
        self._bench, self._rng = bench, random.Random(seed)
        self._numbers = itertools.count(1)
        self._calls, self._running, self._starved = {}, set(), False
        self.seen = Counter()

        ca_file, context = network.certificate(bench.folder, "server")
        port, tls_port = bench.serve(self._serve), bench.serve(self._serve, context)
        url = f"http://127.0.0.1:{port}"
        self.unreachable = network.unreachable(bench, port, tls_port, ca_file)
        flapping = {"failure_threshold": 2, "recovery_timeout": "50ms", "backoff_multiplier": 1}
        upstreams = {
            "up": {"url": url},
            "named": {"url": f"http://found.fuseline.test:{port}"},
            "secure": {"url": f"https://127.0.0.1:{tls_port}", "tls": {"ca_file": ca_file}},
            "stale": {"url": url},
            "hasty": {"url": url, "timeouts": {"request": "200ms"}},
            "flapping": {"url": url, "breaker": {**flapping, "mode": "enforce"}},
            **self.unreachable,
        }
        # Rows of an upstream, its faults, and their share of the calls.
        self._mix = [
            ("up", ["none"], 20),
            ("up", HEALTHY, 14),
            ("up", UNSENT + ABANDONED, 14),
            ("up", SPOILED, 22),
            ("named", ["none"], 3),
            ("secure", ["none", "oversized-answer", *RESETS], 4),
            ("stale", ["none", *POISONS], 8),
            ("hasty", STALLS, 3),
            ("flapping", ["none", "caller-resets-waiting", *RESETS], 7),
            *((name, ["none"], 0.5) for name in self.unreachable),
        ]
        for name, upstream in upstreams.items():
            faults = {fault for row in self._mix if row[0] == name for fault in row[1]}
            routes = [fault for fault in FAULTS if fault in faults]
            upstream["tools"] = {fault: {"match": f"/plain/{fault}"} for fault in routes}
        self._upstreams = upstreams
        self.proxy = bench.proxy(
            upstreams,
            defaults=self._defaults(0),
            dns={"servers": [network.name_server(bench)], "search": []},
            limits={"max_inspected_body": INSPECTED},
        )

    @staticmethod
    def _defaults(turn):
        # Deadlines longer than the test's patience, so that none can rescue a hung call.
        timeouts = {"request": 3 * PATIENCE + turn % 50, "connect": PATIENCE}
        return {"timeouts": timeouts, "breaker": {"mode": "observe"}}

    async def _serve(self, wire):
        while (request := await wire.read_head()).start:
            call = self._calls.get(request.headers.get("x-call"))
            fault = call and call.fault
            if fault != "reset-after-head":
                await wire.read_body(request, 0.005 if fault == "server-reads-slowly" else 0)
            if b"notifications/cancelled" in request.body:
                await wire.send(head("HTTP/1.1 202 Accepted", {"content-length": 0}))
                continue
            if not call:
                return
            call.arrivals += 1
            call.arrived.set()
            if not await call.serve(wire, request):
                return

    def call(self, upstream, fault):
        call = Call(next(self._numbers), self._rng.getrandbits(64), upstream, fault)
        self._calls[call.id] = call
        return call

    async def make(self, calls):
        """On a kept connection where it can, so that a surplus answer would meet the next call."""
        wire = None
        for call in calls:
            call.excused = self._starved
            self._running.add(call)
            reply = None
            try:
                async with asyncio.timeout(PATIENCE):
                    wire = wire or await Wire.open(self.proxy.port)
                    reply = await call.ask(wire)
                call.outcome = call.judge(reply)
            except TimeoutError:
                call.outcome = "hung"
            self._running.discard(call)
            reusable = reply and reply.whole and reply.headers.get("connection") != "close"
            if wire and (not reusable or call.fault.startswith("caller-half")):
                wire = wire.close()
        if wire:
            wire.close()

    async def _reload(self):
        for turn in itertools.count():
            extra = {f"passing-{turn % 3}": {"url": self._upstreams["up"]["url"]}}
            self.proxy.hang_up(defaults=self._defaults(turn), upstreams=self._upstreams | extra)
            await asyncio.sleep(0.07)

    async def _starve(self, calls, usual):
        """First no descriptor can be had, and then too few."""
        await until(lambda: calls[len(calls) // 5].outcome, "the round to get going")
        self._starved = True
        for call in self._running:
            call.excused = True
        plenty = self.proxy.limit(resource.RLIMIT_NOFILE, 3)
        try:
            knock = await Wire.open(self.proxy.port)
            await until(lambda: self.proxy.records(message="cannot accept a connection"), "EMFILE")
            knock.close()
            await asyncio.sleep(0.3)
            self.proxy.limit(resource.RLIMIT_NOFILE, usual + CALLERS)
            await asyncio.sleep(0.7)
        finally:
            self.proxy.limit(resource.RLIMIT_NOFILE, plenty)
        # A lookup that began in the spell is shared with calls that come after it.
        await self.make([self.call("named", "none")])
        self._starved = False

    async def round(self, size, starve_above=None):
        rows = self._rng.choices(self._mix, [share for *_, share in self._mix], k=size)
        calls = [self.call(upstream, self._rng.choice(faults)) for upstream, faults, _ in rows]
        before, queue = self.proxy.outcomes(), iter(calls)
        reloads = asyncio.create_task(self._reload())
        work = [self.make(queue) for _ in range(CALLERS)]
        if starve_above:
            work.append(self._starve(calls, starve_above))
        try:
            await asyncio.gather(*work)
        finally:
            reloads.cancel()
        calls = list(self._calls.values())
        wrong = [f"{call} {problem}" for call in calls if (problem := problem_with(call))]
        assert not wrong, f"{len(wrong)} calls went wrong:\n" + "\n".join(wrong[:30])
        await self.quiet()
        check_counts(calls, self.proxy.outcomes() - before)
        self.proxy.check_log()
        self.seen.update(call.outcome for call in calls)
        self._calls.clear()

    async def quiet(self):
        for gauge in reversed(GAUGES):
            await until(lambda gauge=gauge: self.proxy.metric(gauge) == 0, f"{gauge} to be 0")

    async def rest(self):
        await self.quiet()
        await until(lambda: not self._bench.accepted, "the proxy to close its idle connections")


def problem_with(call):
    if call.damaged:
        return "reached the server changed"
    if call.arrivals > 1 and call.kind != "get":
        return f"ran {call.arrivals} times"
    if call.delivered and call.fault in UNSENT:
        return "reached the server whole, though it was cut"
    if call.arrivals and call.outcome == "refused":
        return "ran, though it was refused"
    failed = {"error", "aborted"} | ({"refused"} if call.upstream == "flapping" else set())
    if call.fault.startswith("caller-resets"):
        allowed = {"left"}
    elif call.fault.startswith("caller-half"):
        allowed = {"closed", *failed} | ({"complete"} if call.delivered else set())
    elif call.upstream.startswith(("dns-", "tls-", "connect-")):
        allowed = {"error"}
    elif call.fault in SPOILED + STALLS:
        allowed = failed
    elif call.upstream in SOUND and not call.excused:
        allowed = {"complete"}
    else:
        allowed = {"complete", *failed}
    return None if call.outcome in allowed else f"should be one of {sorted(allowed)}"


def check_counts(calls, counted):
    groups, wrong = {}, []
    for call in calls:
        groups.setdefault((call.upstream, call.fault), []).append(call)
    for key, group in groups.items():
        ours = Counter(call.outcome for call in group)
        theirs = Counter({name[2]: count for name, count in counted.items() if name[:2] == key})
        if key[1] in UNSENT + ABANDONED:
            # A caller can leave before the proxy has seen a call at all.
            adds_up = sum(call.delivered for call in group) <= theirs.total() <= len(group)
        else:
            adds_up = (theirs.total(), theirs["success"], theirs["rejected"]) == (
                len(group),
                ours["complete"],
                ours["refused"],
            )
        if not adds_up:
            wrong.append(f"{key}: callers saw {dict(ours)}, the proxy counted {dict(theirs)}")
    assert not wrong, "\n".join(wrong)
    assert counted.total() <= len(calls)
