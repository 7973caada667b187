"""Rounds of mixed calls and faults, with reloads throughout."""

import asyncio
import itertools
import random
import resource
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Iterable, Sequence
from contextlib import asynccontextmanager, closing

from tests.support.documents import Json
from tests.support.faults import network, streams
from tests.support.faults.bench import Bench, Outcomes
from tests.support.faults.calls import (
    ABANDONED,
    CALLER_LOST,
    H2_ABANDONED,
    H2_HEALTHY,
    H2_RESETS,
    H2_SPOILED,
    H2_STALLS,
    H2_UNSENT,
    HEALTHY,
    INSPECTED,
    POISONS,
    RESETS,
    SERVER_LOST,
    SPOILED,
    STALLS,
    UNSENT,
    VOLLEYS,
    Call,
)
from tests.support.faults.link import Link, Stream
from tests.support.faults.wire import Message, Wire
from tests.support.framing import head
from tests.support.waiting import PATIENCE, until

CALLERS = 32
# HTTP/2 callers: their connections, and the calls at once on each.
LINKS, STREAMS_EACH = 2, 16
GAUGES = ("fuseline_in_flight_requests", "fuseline_buffered_bytes", "fuseline_connections")
# Only for these is a healthy call sure to succeed.
SOUND = ("up", "named", "secure", "h2", "secure-h2", "crowded-h2")
CUT_SHORT = UNSENT + H2_UNSENT
LEFT = (*CUT_SHORT, *ABANDONED, *CALLER_LOST, "caller-opens-no-window")

# Rows of an upstream, its faults, and their share of the calls.
Mix = Sequence[tuple[str, Sequence[str], float]]


class Storm:
    def __init__(self, bench: Bench, seed: int) -> None:
        self._bench, self._rng = bench, random.Random(seed)
        self._numbers = itertools.count(1)
        self._calls: dict[str | None, Call] = {}
        self._running: set[Call] = set()
        self._starved = False
        self._links: set[Link] = set()
        self._errors: list[Exception] = []
        self.seen: Counter[str | None] = Counter()
        self.seen_in_http2: Counter[str | None] = Counter()
        # By fault: the most streams on a connection that it hit, and calls sent again with success.
        self.widest: Counter[str] = Counter()
        self.resent: Counter[str] = Counter()

        ca_file, context = network.certificate(bench.folder, "server")
        port, tls_port = bench.serve(self._serve), bench.serve(self._serve, context)
        url = f"http://127.0.0.1:{port}"
        self.unreachable = network.unreachable(bench, port, tls_port, ca_file)
        flapping = {"failure_threshold": 2, "recovery_timeout": "50ms", "backoff_multiplier": 1}
        h2_ca_file, context = network.certificate(bench.folder, "h2-server")
        context.set_alpn_protocols(["h2"])
        h2_tls_url = f"https://127.0.0.1:{bench.serve(self._serve_link, context)}"
        h2 = {"url": f"http://127.0.0.1:{bench.serve(self._serve_link)}", "http_version": "http2"}
        upstreams: dict[str, Json] = {
            "up": {"url": url},
            "named": {"url": f"http://found.fuseline.test:{port}"},
            "secure": {"url": f"https://127.0.0.1:{tls_port}", "tls": {"ca_file": ca_file}},
            "stale": {"url": url},
            "hasty": {"url": url, "timeouts": {"request": "200ms"}},
            "flapping": {"url": url, "breaker": {**flapping, "mode": "enforce"}},
            # Only `max` ends a call whose caller does not read.
            "brief": {"url": url, "timeouts": {"max": "300ms"}},
            "h2": h2,
            "secure-h2": {"url": h2_tls_url, "tls": {"ca_file": h2_ca_file}},
            "crowded-h2": {**h2},
            **self.unreachable,
        }
        for name in ("hasty", "flapping", "brief"):
            upstreams[f"{name}-h2"] = upstreams[name] | h2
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
        to_h2 = [
            ("h2", H2_HEALTHY, 20),
            ("h2", [*H2_SPOILED, "refused-once"], 24),
            ("secure-h2", ["none", "oversized-answer", *H2_RESETS], 4),
            ("hasty-h2", H2_STALLS, 4),
            ("flapping-h2", ["none", "caller-resets-waiting", *H2_RESETS], 7),
        ]
        self._mix_to_h2 = [*to_h2, ("h2", UNSENT + ABANDONED, 14)]
        self._mix_from_h2 = [
            *to_h2,
            *((name, H2_UNSENT + H2_ABANDONED, 12) for name in ("up", "h2")),
            *((name, ["caller-opens-no-window"], 2) for name in ("brief", "brief-h2")),
            ("up", HEALTHY, 16),
            ("up", SPOILED, 12),
            ("hasty", STALLS, 2),
            ("connect-refused", ["none"], 1),
        ]
        rows = [*self._mix, *self._mix_to_h2, *self._mix_from_h2]
        rows.append(("crowded-h2", ["none", *VOLLEYS]))
        for name, upstream in upstreams.items():
            routes = sorted({fault for row in rows if row[0] == name for fault in row[1]})
            upstream["tools"] = {fault: {"match": f"/plain/{fault}"} for fault in routes}
        self._upstreams = upstreams
        self.proxy = bench.proxy(
            upstreams,
            defaults=self._defaults(0),
            dns={"servers": [network.name_server(bench)], "search": []},
            limits={"max_inspected_body": INSPECTED},
        )

    @staticmethod
    def _defaults(turn: int) -> Json:
        # Deadlines longer than the test's patience, so that none can rescue a hung call.
        timeouts = {"request": 3 * PATIENCE + turn % 50, "connect": PATIENCE}
        return {"timeouts": timeouts, "breaker": {"mode": "observe"}}

    async def _serve(self, wire: Wire) -> None:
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

    async def _serve_link(self, wire: Wire) -> None:
        self._links.add(link := Link(wire, client=False))
        try:
            await link.run(self._serve_stream)
        except Exception as error:
            self._errors.append(error)
        finally:
            self._links.discard(link)

    async def _serve_stream(self, stream: Stream) -> None:
        call = self._calls.get(stream.message.headers.get("x-call"))
        fault = call and call.fault
        if fault not in ("reset-after-head", "server-opens-no-window"):
            await stream.read(0.005 if fault == "server-reads-slowly" else 0)
        if b"notifications/cancelled" in stream.message.body:
            return stream.send_head({":status": 202}, end=True)
        if not call:
            return stream.reset()
        call.arrivals += 1
        call.arrived.set()
        await streams.serve(call, stream)

    def call(self, upstream: str, fault: str, http2: bool = False) -> Call:
        call = Call(next(self._numbers), self._rng.getrandbits(64), upstream, fault, http2)
        self._calls[call.id] = call
        return call

    def _draw(self, mix: Mix, size: int, http2: bool = False) -> list[Call]:
        rows = self._rng.choices(mix, [share for *_, share in mix], k=size)
        return [self.call(name, self._rng.choice(faults), http2) for name, faults, _ in rows]

    async def _judge(self, call: Call, asking: Awaitable[Message | None]) -> Message | None:
        call.excused = self._starved
        self._running.add(call)
        reply = None
        try:
            reply = await asyncio.wait_for(asking, PATIENCE)
            call.outcome = call.judge(reply)
        except TimeoutError:
            call.outcome = "hung"
        self._running.discard(call)
        return reply

    async def make(self, calls: Iterable[Call]) -> None:
        """On a kept connection where it can, so that a surplus answer would meet the next call."""
        wire = None
        for call in calls:
            wire = wire or await asyncio.wait_for(Wire.open(self.proxy.port), PATIENCE)
            reply = await self._judge(call, call.ask(wire))
            reusable = reply and reply.whole and reply.headers.get("connection") != "close"
            if not reusable or call.fault.startswith("caller-half"):
                wire = wire.close()
        if wire:
            wire.close()

    @asynccontextmanager
    async def _link(self) -> AsyncIterator[tuple[Link, asyncio.Task[None]]]:
        link = await Link.open(self.proxy.port)
        running = asyncio.create_task(link.run())
        with closing(link.wire):
            yield link, running
        await running

    async def _make_on(self, link: Link, calls: Iterable[Call]) -> None:
        for call in calls:
            await self._judge(call, streams.ask(call, link))

    async def _multiplex(self, calls: Iterable[Call]) -> None:
        """One connection must outlast all of these faults."""
        async with self._link() as (link, _):
            await asyncio.gather(*(self._make_on(link, calls) for _ in range(STREAMS_EACH)))

    async def _fire(self, volleys: list[tuple[Call, streams.Volley]]) -> None:
        for opener, volley in volleys:
            async with self._link() as (link, running):
                # Without a connection in the pool, each call would dial its own.
                await self._make_on(link, [opener])
                asking = (self._make_on(link, [call]) for call in volley.calls)
                width, *_ = await asyncio.gather(volley.strike(link), *asking)
                self.widest |= {volley.fault: width}
                if volley.fault == "caller-sends-garbage":
                    await until(running.done, "the proxy to close a garbled connection")

    def _volley(self, fault: str) -> tuple[Call, streams.Volley]:
        opener = self.call("crowded-h2", "none", http2=True)
        calls = [self.call("crowded-h2", fault, http2=True) for _ in range(STREAMS_EACH)]
        return opener, streams.Volley(calls)

    async def _reload(self) -> None:
        for turn in itertools.count():
            extra = {f"passing-{turn % 3}": {"url": self._upstreams["up"]["url"]}}
            self.proxy.hang_up(defaults=self._defaults(turn), upstreams=self._upstreams | extra)
            await asyncio.sleep(0.07)

    async def _starve(self, calls: list[Call], usual: int) -> None:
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

    async def round(self, size: int, starve_above: int | None = None) -> None:
        calls = self._draw(self._mix, size) + self._draw(self._mix_to_h2, size // 5)
        self._rng.shuffle(calls)
        multiplexed = iter(self._draw(self._mix_from_h2, size // 2, http2=True))
        volleys = [self._volley(fault) for fault in self._rng.sample(VOLLEYS, len(VOLLEYS))]
        before, queue = self.proxy.outcomes(), iter(calls)
        reloads = asyncio.create_task(self._reload())
        work = [self.make(queue) for _ in range(CALLERS)]
        work += [self._fire(volleys), *(self._multiplex(multiplexed) for _ in range(LINKS))]
        if starve_above:
            work.append(self._starve(calls, starve_above))
        try:
            await asyncio.gather(*work)
        finally:
            reloads.cancel()
        calls = list(self._calls.values())
        if self._errors:
            raise self._errors[0]
        wrong = [f"{call} {problem}" for call in calls if (problem := problem_with(call))]
        assert not wrong, f"{len(wrong)} calls went wrong:\n" + "\n".join(wrong[:30])
        await self.quiet()
        check_counts(calls, self.proxy.outcomes() - before)
        self.proxy.check_log()
        self.seen.update(call.outcome for call in calls)
        self.seen_in_http2.update(c.outcome for c in calls if c.http2 or c.upstream.endswith("h2"))
        self.resent.update(c.fault for c in calls if c.disowned and c.outcome == "complete")
        self._calls.clear()

    async def quiet(self) -> None:
        for gauge in reversed(GAUGES):
            await until(lambda gauge=gauge: self.proxy.metric(gauge) == 0, f"{gauge} to be 0")

    async def rest(self) -> None:
        await self.quiet()
        await until(lambda: not any(link.streams for link in self._links), "streams to be let go")
        # The proxy would keep an idle HTTP/2 connection for a minute.
        for link in self._links:
            link.go_away()
        await until(lambda: not self._bench.accepted, "the proxy to close its idle connections")


def problem_with(call: Call) -> str | None:
    if call.damaged:
        return "reached the server changed"
    if call.arrivals > (2 if call.may_run_twice() else 1) and call.kind != "get":
        return f"ran {call.arrivals} times"
    if call.disowned > 2:
        return f"was sent {call.disowned} times to a server that refused it"
    if call.delivered and call.fault in CUT_SHORT:
        return "reached the server whole, though it was cut"
    if call.arrivals and call.outcome == "refused":
        return "ran, though it was refused"
    failed = {"error", "aborted"} | ({"refused"} if "flapping" in call.upstream else set())
    if call.fault.startswith("caller-resets"):
        allowed = {"left"}
    elif call.fault.startswith("caller-half"):
        allowed = {"closed", *failed} | ({"complete"} if call.delivered else set())
    elif call.fault in CALLER_LOST:
        allowed = {"closed"} | (failed if call.excused else set())
    elif call.fault in SERVER_LOST:
        # The server answers a call that is safe to send again.
        allowed = failed | ({"complete"} if call.arrivals > 1 else set())
    elif call.upstream.startswith(("dns-", "tls-", "connect-")):
        allowed = {"error"}
    elif call.fault in (*SPOILED, *H2_SPOILED, *H2_STALLS, *LEFT):
        allowed = failed
    elif call.upstream in SOUND and not call.excused and not call.disowned:
        allowed = {"complete"}
    else:
        allowed = {"complete", *failed}
    return None if call.outcome in allowed else f"should be one of {sorted(allowed)}"


def check_counts(calls: list[Call], counted: Outcomes) -> None:
    groups, wrong = {}, []
    for call in calls:
        groups.setdefault((call.upstream, call.fault), []).append(call)
    for key, group in groups.items():
        ours = Counter(call.outcome for call in group)
        theirs = Counter({name[2]: count for name, count in counted.items() if name[:2] == key})
        if key[1] in LEFT:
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
