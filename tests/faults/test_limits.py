"""The limits of docs/security.md, just under and just over, with the proxy's memory capped."""

import asyncio
import json
import resource
from contextlib import closing

import pytest
from bench import KIB, MIB
from calls import OK, encode, event
from wire import EVENTS, JSON, Wire, framed, head, until

from support.process import PATIENCE, wait_until

UNINSPECTED, BUFFERED = "fuseline_uninspected_total", "fuseline_buffered_bytes"
RESULT = encode({"jsonrpc": "2.0", "id": 1, "result": {}})
FAILURE = encode({"jsonrpc": "2.0", "id": 1, "error": {"code": -32603, "message": "broken"}})
GET, HOST = "GET /up HTTP/1.1", {"host": "localhost"}


def response(body, content=JSON, chunked=False):
    return b"".join(framed(OK, {"content-type": content}, body, chunked))


def post(body, path="/up", chunked=False):
    return b"".join(framed(f"POST {path} HTTP/1.1", {**HOST, "content-type": JSON}, body, chunked))


def tool_call(name="search", number=1):
    return encode(
        {"jsonrpc": "2.0", "id": number, "method": "tools/call", "params": {"name": name}}
    )


def chat(model):
    return post(encode({"model": model, "messages": []}), "/up/v1/chat/completions")


def with_member(message, value):
    """It comes first, so that the scanner must get past it."""
    return b'{"extra":' + value + b"," + message[1:]


def padded(message, size):
    return with_member(message, b'"' + b"x" * (size - len(message) - 11) + b'"')


def head_of_size(start, headers, size):
    return head(start, {**headers, "x": "x" * (size - len(head(start, {**headers, "x": ""})))})


def head_of_count(start, headers, count):
    return head(start, headers | {f"x-{n}": n for n in range(count - len(headers))})


class Pair:
    """The proxy, and a server that gives every request the same answer."""

    def __init__(self, bench, **sections):
        self.answer, self.requests = response(RESULT), []
        # While it is shut, each answer lacks its last byte.
        self.gate = asyncio.Event()
        self.gate.set()
        self.run, self.url = bench.run, f"http://127.0.0.1:{bench.serve(self._serve)}"
        self.proxy = bench.proxy({"up": {"url": self.url}}, **sections)

    async def _serve(self, wire):
        while (request := await wire.read()).whole:
            self.requests.append(request)
            await wire.send(memoryview(self.answer)[:-1])
            await self.gate.wait()
            await wire.send(self.answer[-1:])

    async def converse(self, requests):
        replies = []
        with closing(await Wire.open(self.proxy.port)) as wire:
            for request in requests:
                async with asyncio.timeout(PATIENCE):
                    await wire.send(request)
                    replies.append(await wire.read())
        return replies

    def ask(self, request):
        [reply] = self.run(self.converse([request]))
        self.proxy.failures()
        return reply

    def named(self):
        return {name for name in self.proxy.health()["breakers"] if name != "up"}


@pytest.fixture
def pair(bench):
    return Pair(bench)


HEADS = pytest.mark.parametrize(
    ("build", "limit"), [(head_of_size, 64 * KIB), (head_of_count, 256)], ids=["size", "count"]
)


@HEADS
def test_a_request_head(pair, build, limit):
    assert pair.ask(build(GET, HOST, limit)).status == 200
    for over in (limit + 1, limit * 40):
        reply = pair.ask(build(GET, HOST, over))
        assert (reply.status, reply.reason) in ((400, "bad_request"), (431, "bad_request"))
    assert len(pair.requests) == 1
    assert pair.proxy.failures() == 0


@HEADS
def test_a_response_head(pair, build, limit):
    for size, status in ((limit, 200), (limit + 1, 502), (limit * 40, 502), (limit, 200)):
        pair.answer = build(OK, {"content-length": 0}, size)
        assert pair.ask(head(GET, HOST)).status == status, size


@pytest.mark.parametrize(("opening", "ending"), [(b"[", b"]"), (b'{"a":', b"}")])
def test_json_of_any_depth_is_read(pair, opening, ending):
    deep = opening * 500_000 + b"0" + ending * 500_000
    request, answer = with_member(tool_call(), deep), with_member(FAILURE, deep)
    for content, body in ((JSON, answer), (EVENTS, b"data: " + answer + b"\n\n")):
        pair.answer = response(body, content)
        intact = pair.ask(post(request)).body == body and pair.requests[-1].body == request
        assert intact
    failures = "fuseline_circuit_breaker_failures_total"
    assert pair.proxy.metric(failures, tool="search", reason="rpc_error") == 2


def test_json_that_never_closes_is_forwarded(pair):
    endless = b'{"a":' + b"[" * MIB
    pair.answer = response(endless)
    intact = pair.ask(post(endless)).body == endless == pair.requests[-1].body
    assert intact


@pytest.mark.parametrize("chunked", [False, True], ids=["length", "chunked"])
@pytest.mark.parametrize("over", [0, 1])
def test_one_inspected_body(pair, chunked, over):
    request, answer = padded(tool_call(), 16 * MIB + over), padded(FAILURE, 16 * MIB + over)
    assert len(request) == len(answer) == 16 * MIB + over
    pair.ask(post(request, chunked=chunked))
    assert pair.named() == (set() if over else {"up/tool/search"})
    pair.answer = response(answer, chunked=chunked)
    intact = pair.ask(post(tool_call())).body == answer and pair.requests[0].body == request
    assert intact
    assert (pair.proxy.metric(UNINSPECTED), pair.proxy.failures()) == (2 * over, 1 - over)


@pytest.mark.parametrize("side", ["caller", "upstream"])
@pytest.mark.parametrize("over", [0, 1, 40])
def test_all_buffered_bytes(bench, side, over):
    pair, count = Pair(bench, limits={"max_buffered": "8MiB"}), 8 + over
    proxy, size = pair.proxy, MIB - KIB
    request = padded(tool_call(), size) if side == "caller" else tool_call()
    answer = padded(RESULT, size) if side == "upstream" else RESULT
    pair.answer, sent, before = response(answer), post(request), proxy.memory("VmHWM")

    async def call():
        with closing(await Wire.open(proxy.port)) as wire:
            await wire.send(sent[:-1])
            if side == "caller":
                await pair.gate.wait()
            await wire.send(sent[-1:])
            return (await wire.read()).body == answer

    def full():
        held = proxy.metric(BUFFERED)
        assert held <= 8 * MIB
        if not over:
            return held >= 8 * (size - 1)
        return proxy.metric(UNINSPECTED) >= over

    async def together():
        pair.gate.clear()
        calls = asyncio.gather(*(call() for _ in range(count)))
        await until(full, "the buffer to fill")
        pair.gate.set()
        return await asyncio.wait_for(calls, PATIENCE)

    assert all(pair.run(together()))
    assert [seen.body == request for seen in pair.requests] == [True] * count
    assert proxy.failures() == 0
    assert bool(proxy.metric(UNINSPECTED)) == bool(over)
    wait_until(lambda: proxy.metric(BUFFERED) == 0, "the buffer to empty")
    # Holding all 48 bodies would exceed this.
    assert proxy.memory("VmHWM") - before < 44 * MIB


def check_small_bodies(bench, buffer):
    pair = Pair(bench, limits={"max_buffered": buffer})

    async def beside_a_large_one():
        with closing(await Wire.open(pair.proxy.port)) as wire:
            await wire.send(post(padded(tool_call(), buffer))[:-1])
            await until(lambda: pair.proxy.metric(BUFFERED) == buffer, "the buffer to fill")
            sizes = {"under": 8 * KIB, "over": 8 * KIB + 1}
            await pair.converse(post(padded(tool_call(name), sizes[name])) for name in sizes)

    pair.run(beside_a_large_one())
    assert pair.named() == {"up/tool/under"}


def test_small_bodies_are_read_while_the_buffer_is_full(bench):
    check_small_bodies(bench, 8 * MIB)


def test_small_bodies_are_not_counted_however_small_the_buffer(bench):
    check_small_bodies(bench, MIB)


def test_a_name(pair):
    # The limit is in bytes, and these letters take two each.
    under, over = "é" * 128, "é" * 128 + "x"
    for name in (under, over):
        assert pair.ask(post(tool_call(name))).body == RESULT
        assert pair.ask(chat(name)).body == RESULT
    assert pair.named() == {f"up/tool/{under}", f"up/model/{under}"}
    assert pair.proxy.outcomes()["up", "", "success"] == 2


@pytest.mark.parametrize(("members", "calls"), [(1000, 1000), (1001, 1)])
def test_a_batch(pair, members, calls):
    batch = b"[" + b",".join(tool_call(number=n) for n in range(members)) + b"]"
    results = encode([{"jsonrpc": "2.0", "id": n, "result": {}} for n in range(members)])
    pair.answer = response(results)
    assert json.loads(pair.ask(post(batch)).body) == json.loads(results)
    assert pair.proxy.metric("fuseline_requests_total", outcome="success") == calls


def test_an_event_that_never_ends_is_not_held(pair):
    stream = (
        event({"jsonrpc": "2.0", "method": "notifications/message"}) + b"data: " + b"x" * 80 * MIB
    )
    pair.answer, before = response(stream, EVENTS, chunked=True), pair.proxy.memory("VmHWM")
    forwarded = pair.ask(post(tool_call())).body.startswith(stream)
    assert forwarded
    assert pair.proxy.memory("VmHWM") - before < 64 * MIB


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
    def invent(numbers):
        names = ((n, f"{n:0256}") for n in numbers)
        requests = (chat(name) if n % 2 else post(tool_call(name)) for n, name in names)
        assert all(reply.body == RESULT for reply in pair.run(pair.converse(requests)))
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


def sized(text, size):
    return text + "#" * (size - len(text))


def nested(text, levels):
    return f"{text}x-deep: {'[' * levels}{']' * levels}\n"


def aliased(text, values):
    """An anchor's values count once for itself, and once for each alias."""
    thousands, rest = divmod(values, 1000)
    aliases = ",".join(["*a"] * (thousands - 1))
    singles = "".join(f"x-{n}: &b{n} x\n" for n in range(rest))
    return f"{text}x-a: &a [{','.join('x' * 999)}]\nx-b: [{aliases}]\n{singles}"


@pytest.mark.parametrize(
    ("build", "limit", "far", "message"),
    [
        (sized, MIB, 20 * MIB, "larger than 1 MiB"),
        (nested, 32, 200, "nested too deeply"),
        (aliased, 200_000, 300_000_000, "aliases expand too far"),
    ],
    ids=["size", "levels", "aliases"],
)
def test_the_configuration_file(pair, build, limit, far, message):
    proxy = pair.proxy
    text = "".join(f"{key}: {json.dumps(v)}\n" for key, v in json.loads(proxy.text()).items())

    def load(size):
        proxy.rewrite(build(text, size))
        refused = size > limit
        wait_until(lambda: bool(proxy.health()["config"]["error"]) == refused, "the reload")
        assert pair.ask(post(tool_call())).body == RESULT
        return proxy.health()["config"]["error"]

    for over in (limit + 1, far):
        assert message in load(over)
        assert load(limit) is None
