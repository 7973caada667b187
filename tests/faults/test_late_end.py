"""An HTTP/2 server may end its stream in a frame of its own, after the last byte of the body."""

import asyncio
from contextlib import closing

import pytest
from calls import Call
from link import Link
from wire import Wire, until


@pytest.mark.parametrize("kind", ["mcp-json", "get"])
def test_a_caller_who_leaves_with_the_whole_answer_is_a_success(bench, kind):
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

    port = bench.serve(lambda wire: Link(wire, client=False).run(serve))
    proxy = bench.proxy({"up": {"url": f"http://127.0.0.1:{port}", "http_version": "http2"}})
    bench.run(ask())
    assert [outcome for (*_, outcome), count in proxy.outcomes().items() if count] == ["success"]
