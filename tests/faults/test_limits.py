"""The limits on messages, just under and just over, with the proxy's memory capped."""

import asyncio
import json
import os
from contextlib import closing

import pytest

from tests.support.faults.bench import KIB, MIB
from tests.support.faults.calls import OK, encode, event
from tests.support.faults.link import Link, Stream
from tests.support.faults.pair import (
    ALMOST,
    EITHER,
    FAILURE,
    GET,
    HOST,
    RESULT,
    Pair,
    chat,
    padded,
    post,
    response,
    tool_call,
    with_member,
)
from tests.support.faults.wire import Wire
from tests.support.framing import EVENTS, JSON, head
from tests.support.waiting import PATIENCE, until, wait_until

UNINSPECTED, BUFFERED = "fuseline_uninspected_total", "fuseline_buffered_bytes"


def head_of_size(start, headers, size):
    return head(start, {**headers, "x": "x" * (size - len(head(start, {**headers, "x": ""})))})


def head_of_count(start, headers, count):
    return head(start, headers | {f"x-{n}": n for n in range(count - len(headers))})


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


def fields_of_size(fields, size):
    """HTTP/2 counts 32 bytes for each field. There are several, since long ones encode slowly."""
    fields = fields | {f"x-{n}": "0" * 1000 for n in range(60)} | {"x": ""}
    return fields | {"x": "0" * (size - sum(len(k) + len(v) + 32 for k, v in fields.items()))}


def test_a_request_head_in_http2(pair):
    top = {":method": "GET", ":scheme": "http", ":authority": "localhost", ":path": "/up"}

    async def ask(sizes):
        link, statuses = await Link.open(pair.proxy.port), []
        running = asyncio.create_task(link.run())
        with closing(link.wire):
            for size in sizes:
                (stream := Stream(link)).send_head(fields_of_size(top, size), end=True)
                statuses.append((await asyncio.wait_for(stream.read(), PATIENCE)).status)
        await running
        return statuses

    assert pair.run(ask([64 * KIB - 1, 64 * KIB + 1, 64 * KIB - 1])) == [200, 431, 200]
    assert len(pair.requests) == 2


def test_a_response_head_in_http2(bench):
    async def serve(stream):
        size = int(stream.message.headers["x-size"])
        stream.send_head(fields_of_size({":status": "200"}, size), end=True)

    port = bench.serve(lambda wire: Link(wire, client=False).run(serve))
    pair = Pair(bench, {"url": f"http://127.0.0.1:{port}", "http_version": "http2"})
    for size, status in ((64 * KIB - 1, 200), (64 * KIB + 1, 502), (64 * KIB - 1, 200)):
        assert pair.ask(head(GET, {**HOST, "x-size": size})).status == status, size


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
    pair.answer = response(EITHER)
    for name in (under, over):
        assert pair.ask(post(tool_call(name))).body == EITHER
        assert pair.ask(chat(name)).body == EITHER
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


@pytest.mark.parametrize(("size", "read"), [(16 * MIB, True), (16 * MIB + 1, False)])
def test_one_inspected_event(pair, size, read):
    stream = b"data: " + padded(FAILURE, size - 8) + b"\n\n"
    pair.answer = response(stream, EVENTS, chunked=True)
    forwarded = pair.ask(post(tool_call())).body.startswith(stream)
    assert forwarded
    errors = pair.proxy.metric("fuseline_circuit_breaker_failures_total", reason="rpc_error")
    assert (errors, pair.proxy.metric(UNINSPECTED)) == (read, not read)


@pytest.mark.parametrize(("size", "held"), [(ALMOST, True), (MIB + KIB, False)])
def test_a_preamble_that_is_held_for_a_fallback(bench, size, held):
    pair = Pair(bench, {"fallback": [{"respond": "sorry"}]})
    preamble = (b":" + b"x" * (KIB - 3) + b"\n\n") * (size // KIB)
    pair.answer = response(preamble, EVENTS, chunked=True)
    question = encode({"model": "large", "messages": [], "stream": True})
    reply = pair.ask(post(question, "/up/v1/chat/completions"))
    began = reply.body.startswith(preamble)
    assert (reply.headers.get("x-fuseline-served-by"), began) == (
        ("respond", False) if held else (None, True)
    )


@pytest.mark.skipif(not os.environ.get("SOAK_SECONDS"), reason="takes a minute: set SOAK_SECONDS")
def test_a_pause_in_a_request_body(pair):
    async def ask(pause):
        with closing(await Wire.open(pair.proxy.port)) as wire:
            request = post(tool_call())
            await wire.send(request[:-1])
            await asyncio.sleep(pause)
            await wire.send(request[-1:])
            return (await asyncio.wait_for(wire.read(), PATIENCE)).status

    async def both():
        return await asyncio.gather(ask(55), ask(65))

    assert pair.run(both()) == [200, None]
    assert len(pair.requests) == 1
