"""The corners of HTTP/2, and of crossing between it and HTTP/1.1."""

import asyncio
import socket
import struct
from contextlib import closing, suppress

import pytest
from h2 import events
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.settings import SettingCodes

from tests.support.faults import network
from tests.support.faults.calls import OK, Call
from tests.support.faults.link import GOAWAY, WINDOW_UPDATE, Link, Stream, frame
from tests.support.faults.wire import Wire
from tests.support.framing import chunk, framed, head
from tests.support.waiting import PATIENCE, until

SIZE = 500_000
HOST = {"host": "localhost"}
POST = b"".join(framed("POST /up HTTP/1.1", HOST, b"{}"))


def before_http2(bench, serve):
    port = bench.serve(lambda wire: Link(wire, client=False).run(serve))
    return bench.proxy({"up": {"url": f"http://127.0.0.1:{port}", "http_version": "http2"}})


async def exchange(proxy, request):
    """All that the proxy sends until it closes."""
    with closing(await Wire.open(proxy.port)) as wire:
        await wire.send(request + head("GET /nosuch HTTP/1.1", HOST | {"connection": "close"}))
        return await asyncio.wait_for(wire.reader.read(), PATIENCE)


def test_a_caller_that_sent_goaway_gets_all_of_its_answer(bench):
    """Closing on unread bytes resets a connection, and loses what is still to be sent."""

    async def serve(wire):
        await wire.read()
        await wire.send(b"".join(framed(OK, {}, b"x" * SIZE)))
        await wire.until_closed()

    proxy = bench.proxy({"up": {"url": f"http://127.0.0.1:{bench.serve(serve)}"}})
    h2 = H2Connection()
    h2.initiate_connection()
    h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 2 * SIZE})
    h2.increment_flow_control_window(2 * SIZE)
    top = {":method": "GET", ":scheme": "http", ":authority": "localhost", ":path": "/up"}
    h2.send_headers(1, list(top.items()), end_stream=True)
    with socket.create_connection(("127.0.0.1", proxy.port), timeout=5) as caller:
        caller.sendall(h2.data_to_send() + frame(GOAWAY, 0, struct.pack(">II", 0, 0)))
        bench.run(until(lambda: proxy.outcomes().total(), "the answer"))
        bench.run(asyncio.sleep(0.2))
        # As any client does when it has read a part.
        caller.sendall(frame(WINDOW_UPDATE, 0, (1000).to_bytes(4)))
        received = 0
        with suppress(ConnectionResetError):
            while data := caller.recv(1 << 16):
                parts = (e for e in h2.receive_data(data) if isinstance(e, events.DataReceived))
                received += sum(len(part.data) for part in parts)
    assert received == SIZE


@pytest.mark.parametrize("kind", ["mcp-json", "get"])
def test_a_caller_who_leaves_with_the_whole_answer_is_a_success(bench, kind):
    """A server may end its stream in a frame of its own, after the last byte of the body."""
    call = Call(1, 1, "up", "none")
    call.kind = kind
    answer = call.answer()

    async def serve(stream):
        await stream.read()
        stream.send_head({":status": 200, "content-length": len(answer), **call.answer_headers()})
        await stream.send(answer)
        await asyncio.sleep(0.2)
        await stream.send(b"", end=True)

    async def ask():
        with closing(await Wire.open(proxy.port)) as wire:
            assert call.judge(await call.ask(wire)) == "complete"
        await until(lambda: proxy.outcomes().total(), "the verdict")

    proxy = before_http2(bench, serve)
    bench.run(ask())
    assert [outcome for (*_, outcome), count in proxy.outcomes().items() if count] == ["success"]


@pytest.mark.parametrize("status", [204, 304])
def test_data_after_a_status_without_a_body_is_not_the_next_answer(bench, status):
    async def serve(stream):
        await stream.read()
        stream.send_head({":status": status})
        await stream.send(b"stray", end=True)

    first, rest = bench.run(exchange(before_http2(bench, serve), POST)).split(b"\r\n\r\n", 1)
    assert first.startswith(b"HTTP/1.1 %d" % status)
    assert rest.startswith(b"HTTP/1.1 404")


@pytest.mark.parametrize(
    ("refusals", "status", "outcome"), [(1, 200, "success"), (2, 502, "failure")]
)
def test_a_call_that_a_new_connection_refuses_is_sent_once_more(bench, refusals, status, outcome):
    seen = []

    async def serve(stream):
        seen.append(await stream.read())
        if len(seen) <= refusals:
            return stream.reset(ErrorCodes.REFUSED_STREAM)
        stream.send_head({":status": 200}, end=True)

    proxy = before_http2(bench, serve)
    assert bench.run(exchange(proxy, POST)).startswith(b"HTTP/1.1 %d" % status)
    assert [request.body for request in seen] == [b"{}"] * 2
    assert +proxy.outcomes() == {("up", "", outcome): 1}


def test_a_server_that_offers_http2_and_then_demands_http1_gets_it(bench):
    versions = []

    async def refuse(stream):
        stream.reset(ErrorCodes.HTTP_1_1_REQUIRED)

    async def serve(wire):
        versions.append(wire.writer.get_extra_info("ssl_object").selected_alpn_protocol())
        if versions[-1] == "h2":
            return await Link(wire, client=False).run(refuse)
        await wire.read()
        await wire.send(b"".join(framed(OK, {"connection": "close"}, b"ok")))

    ca_file, context = network.certificate(bench.folder, "server")
    context.set_alpn_protocols(["h2", "http/1.1"])
    url = f"https://127.0.0.1:{bench.serve(serve, context)}"
    proxy = bench.proxy({"up": {"url": url, "tls": {"ca_file": ca_file}}})
    assert bench.run(exchange(proxy, POST * 3)).count(b"HTTP/1.1 200") == 3
    assert versions.count("h2") == 1


def test_trailers_about_the_connection_or_the_framing_do_not_cross(bench, monkeypatch):
    trailers, take = [], Stream.take

    def note(stream, event):
        if isinstance(event, events.TrailersReceived):
            trailers.extend(event.headers)
        take(stream, event)

    async def serve(stream):
        await stream.read()
        stream.send_head({":status": 200}, end=True)

    monkeypatch.setattr(Stream, "take", note)
    request = head("POST /up HTTP/1.1", HOST | {"transfer-encoding": "chunked"}) + chunk(b"{}")
    request += head("0", {"connection": "close", "content-length": 9, "x-sum": 7})
    assert bench.run(exchange(before_http2(bench, serve), request)).startswith(b"HTTP/1.1 200")
    assert trailers == [("x-sum", "7")]
