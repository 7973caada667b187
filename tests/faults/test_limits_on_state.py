"""The limits on what the proxy keeps, just under and just over, with its memory capped."""

import asyncio
import resource
from concurrent.futures import ThreadPoolExecutor

from tests.support.faults.bench import KIB, MIB
from tests.support.faults.calls import encode
from tests.support.faults.pair import (
    ALMOST,
    EITHER,
    FAILURE,
    GET,
    HOST,
    RESULT,
    Pair,
    chat,
    post,
    response,
    tool_call,
)
from tests.support.faults.wire import Wire
from tests.support.framing import head
from tests.support.waiting import PATIENCE, until

CACHED = "fuseline_cached_bytes"
BROKEN = head("HTTP/1.1 500 Internal Server Error", {"content-length": 0})
FRAGILE = {"failure_threshold": 1, "recovery_timeout": "1h"}


def test_connections(bench):
    # The default would need more descriptors than many machines allow a test.
    most = 300
    pair = Pair(bench, limits={"max_connections": most})
    pair.proxy.limit(resource.RLIMIT_NOFILE, 1024)

    async def ask(wire):
        await wire.send(head(GET, HOST))
        return await asyncio.wait_for(wire.read(), PATIENCE)

    async def crowd():
        wires = []
        for _ in range(most):
            wires.append(await Wire.open(pair.proxy.port))
            assert (await ask(wires[-1])).status == 200
        for _ in range(20):
            [reply] = await pair.converse([head(GET, HOST)])
            assert (reply.status, reply.reason) == (503, "overloaded")
        assert (await ask(wires[0])).status == 200
        wires.pop().close()
        await until(lambda: pair.proxy.metric("fuseline_connections") == most - 1, "a free place")
        assert (await pair.converse([head(GET, HOST)]))[0].status == 200
        for wire in wires:
            wire.close()

    pair.run(crowd())
    assert len(pair.requests) == most + 2


def test_circuits_and_series_stay_bounded_when_callers_invent_names(pair):
    pair.answer = response(EITHER)

    def invent(numbers):
        names = ((n, f"{n:0256}") for n in numbers)
        requests = (chat(name) if n % 2 else post(tool_call(name)) for n, name in names)
        assert all(reply.body == EITHER for reply in pair.run(pair.converse(requests)))
        assert pair.proxy.failures() == 0
        return len(pair.named()), len(pair.proxy.samples())

    circuits, series = invent(range(1000))
    assert circuits == 1000
    for numbers in (range(1000, 1001), range(1001, 2000)):
        now = invent(numbers)
        assert now[0] <= circuits
        assert now[1] <= series


def test_invented_paths_methods_and_credentials_make_no_series(pair):
    def invent(numbers):
        for n in numbers:
            headers = {**HOST, "authorization": f"Bearer {n}", "mcp-session-id": n}
            yield head(f"GET /nowhere-{n} HTTP/1.1", HOST)
            yield head(f"GET /up/path-{n} HTTP/1.1", headers)
            yield post(encode({"jsonrpc": "2.0", "id": 1, "method": f"method-{n}"}))

    series = []
    for numbers in (range(1), range(1, 100)):
        replies = pair.run(pair.converse(invent(numbers)))
        assert [reply.status for reply in replies] == [404, 200, 200] * len(numbers)
        pair.proxy.failures()
        series.append(len(pair.proxy.samples()))
    assert series[0] == series[1]


def test_configured_and_open_circuits_are_never_dropped(bench):
    upstream = {"tools": {"configured": {"breaker": FRAGILE}, "*": {"breaker": FRAGILE}}}
    pair = Pair(bench, upstream, limits={"max_circuits": 3})

    def use(*names, answer=RESULT):
        pair.answer = response(answer)
        for name in names:
            assert pair.ask(post(tool_call(name))).body == answer
        return {name.removeprefix("up/tool/") for name in pair.named()}

    assert use("configured", "a", "b") == {"configured", "a", "b"}
    assert use("a", "c") == {"configured", "a", "c"}
    use("a", "c", answer=FAILURE)
    assert use("d") == {"configured", "a", "c"}
    assert pair.proxy.outcomes()["up", "", "success"] == 1


def caching(bench):
    return Pair(bench, {"fallback": [{"cached": "1h"}], "breaker": {"mode": "off"}})


def get(number):
    return head(f"GET /up/{number} HTTP/1.1", HOST)


def store(pair, numbers, size):
    for number in numbers:
        pair.answer = response(b"%*d" % (size, number), "text/plain")
        assert pair.ask(get(number)).status == 200


def kept(pair, numbers):
    """Those that are answered while the server is broken, each with its own answer."""
    pair.answer = BROKEN
    replies = {number: pair.ask(get(number)) for number in numbers}
    found = [number for number, reply in replies.items() if reply.status == 200]
    assert [int(replies[number].body[-9:]) for number in found] == found
    return found


def test_one_cached_answer(bench):
    pair = caching(bench)
    store(pair, [0], ALMOST)
    store(pair, [1], MIB + 1)
    assert kept(pair, [0, 1]) == [0]


def test_all_cached_answers(bench):
    # Each answer's head and entry count too.
    pair, size = caching(bench), 512 * KIB - KIB
    store(pair, range(32), size)
    assert kept(pair, [*range(1, 32), 0]) == [*range(1, 32), 0]
    store(pair, [32], size)
    assert kept(pair, range(33)) == [0, *range(2, 33)]

    before = pair.proxy.memory("VmHWM")
    store(pair, range(33, 200), size)
    assert 32 * size <= pair.proxy.metric(CACHED) <= 16 * MIB
    assert kept(pair, range(200)) == list(range(168, 200))
    assert pair.proxy.memory("VmHWM") - before < 32 * MIB


class Strangers:
    """Servers that are no upstream's, each on a loopback port of its own."""

    def __init__(self, bench, count):
        self.pair = Pair(bench, unmatched="guard", defaults={"breaker": FRAGILE})
        self.hosts = [f"127.0.0.1:{bench.serve(self._serve)}" for _ in range(count)]

    async def _serve(self, wire):
        """It closes each connection, to spare the test's descriptors."""
        status = (await wire.read()).headers["x-status"]
        await wire.send(head(f"HTTP/1.1 {status} X", {"content-length": 0, "connection": "close"}))

    def call(self, hosts, status=200):
        heads = (head(f"GET http://{h}/ HTTP/1.1", {"host": h, "x-status": status}) for h in hosts)
        replies = self.pair.run(self.pair.converse(heads))
        self.pair.proxy.failures()
        return {(reply.status, reply.reason) for reply in replies}


def test_the_longest_idle_of_the_guarded_hosts_goes(bench):
    strangers = Strangers(bench, 400)
    pair, hosts = strangers.pair, strangers.hosts
    assert strangers.call(hosts[:256]) == {(200, None)}
    assert pair.named() == set(hosts[:256])
    series = len(pair.proxy.samples())

    assert strangers.call([hosts[0], hosts[256]]) == {(200, None)}
    assert pair.named() == {hosts[0], *hosts[2:257]}
    assert strangers.call(hosts[257:]) == {(200, None)}
    assert pair.named() == {hosts[0], *hosts[145:]}
    assert len(pair.proxy.samples()) <= series


def test_a_scrape_does_not_make_the_guarded_hosts_look_busy(bench):
    strangers = Strangers(bench, 400)
    pair, hosts = strangers.pair, strangers.hosts
    assert strangers.call(hosts[:256]) == {(200, None)}
    with ThreadPoolExecutor() as threads:
        for called in range(256, 400, 8):
            scrape = threads.submit(pair.proxy.samples)
            assert strangers.call(hosts[called : called + 8]) == {(200, None)}
            scrape.result()
            assert pair.named() == set(hosts[: called + 8][-256:])


def test_with_every_guarded_host_open_another_passes_unguarded(bench):
    strangers = Strangers(bench, 257)
    *guarded, extra = strangers.hosts
    assert strangers.call(guarded, 500) == {(500, None)}
    assert strangers.call([extra] * 3, 500) == {(500, None)}
    assert strangers.call(guarded) == {(503, "circuit_open")}
    assert strangers.pair.named() == set(guarded)
