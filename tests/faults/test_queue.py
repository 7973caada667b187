"""Calls that wait for a place under `max_concurrent`."""

import asyncio
from contextlib import ExitStack, closing

import pytest

from tests.support.faults.calls import OK
from tests.support.faults.pair import HOST
from tests.support.faults.wire import Wire
from tests.support.framing import head
from tests.support.waiting import PATIENCE, until

QUEUE = 8
ANSWER = head(OK, {"content-length": 0})


class Line:
    """One place, and a server that answers when it is told to."""

    def __init__(self, bench):
        self.admitted, self._waiting, self.cleanup = [], [], ExitStack()
        url = f"http://127.0.0.1:{bench.serve(self._serve)}"
        limits = {"max_concurrent": 1, "max_queued": QUEUE, "timeouts": {"queue": 3 * PATIENCE}}
        # One worker, which takes requests in the order in which they were sent.
        self.proxy = bench.proxy({"up": {"url": url, **limits}, "free": {"url": url}}, workers=1)

    async def _serve(self, wire):
        while (request := await wire.read()).whole:
            if "x-number" in request.headers:
                self.admitted.append(int(request.headers["x-number"]))
                self._waiting.append(wire)
            else:
                await wire.send(ANSWER)

    async def caller(self):
        """Its round trip also shows that the proxy has read whatever was sent before."""
        wire = self.cleanup.enter_context(closing(await Wire.open(self.proxy.port)))
        await wire.send(head("GET /free HTTP/1.1", HOST))
        assert (await wire.read()).status == 200
        return wire

    async def join(self, wire, number):
        await wire.send(head("GET /up HTTP/1.1", {**HOST, "x-number": number}))

    async def fill(self, count):
        wires = []
        for number in range(count):
            wires.append(await self.caller())
            await self.join(wires[-1], number)
        return wires

    async def occupied(self):
        await until(lambda: self._waiting, "a call to be admitted")

    async def answer(self):
        await self.occupied()
        await self._waiting.pop().send(ANSWER)


@pytest.fixture
def play(bench):
    line = Line(bench)
    with line.cleanup:
        yield lambda scene: bench.run(asyncio.wait_for(scene(line), PATIENCE))


def test_the_length_of_the_queue(play):
    async def scene(line):
        *wires, extra = await line.fill(1 + QUEUE + 1)
        refusal = await extra.read()
        assert (refusal.status, refusal.reason) == (503, "overloaded")
        for wire in wires:
            await line.answer()
            assert (await wire.read()).status == 200
        assert line.admitted == list(range(1 + QUEUE))

    play(scene)


def test_a_call_that_comes_as_a_place_is_freed_waits_its_turn(play):
    async def scene(line):
        wires = await line.fill(4)
        for number in range(4, 24):
            wires.append(await line.caller())
            await line.occupied()
            # The proxy wakes to both at once, before the head of the queue can take the place.
            with line.proxy.frozen():
                await asyncio.sleep(0.01)
                await line.answer()
                await line.join(wires[-1], number)
        for _ in range(4):
            await line.answer()
        assert [(await wire.read()).status for wire in wires] == [200] * 24
        assert line.admitted == list(range(24))

    play(scene)
