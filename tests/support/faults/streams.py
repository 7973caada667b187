"""How each side acts out a call's fault in HTTP/2."""

import asyncio

from h2.errors import ErrorCodes

from tests.support.faults.calls import Call
from tests.support.faults.link import GARBAGE, Link, Stream
from tests.support.faults.wire import Message, first_of
from tests.support.waiting import until

# NO_ERROR is the one that could pass for the end of a body.
CODES = (ErrorCodes.NO_ERROR, ErrorCodes.CANCEL, ErrorCodes.INTERNAL_ERROR)


async def ask(call: Call, link: Link) -> Message | None:
    """The caller's part. Returns nothing if the caller walks away."""
    stream = Stream(link)
    try:
        return await _ask(call, stream)
    finally:
        stream.abandon()


async def _ask(call: Call, stream: Stream) -> Message | None:
    method, path, headers = call.request()
    question = call.question()
    top = {":method": method, ":scheme": "http", ":authority": "localhost", ":path": path}
    if question and (not call.chunked_request or call.fault == "caller-ends-in-body"):
        headers["content-length"] = len(question)
    stream.send_head(top | headers, end=not question)
    match call.fault:
        case "caller-resets-before-body":
            pass
        case "caller-resets-in-body" | "caller-ends-in-body":
            await stream.send(call.cut(question), end=call.fault == "caller-ends-in-body")
        case "caller-writes-slowly" if question:
            await stream.trickle(question)
            await asyncio.sleep(0.005)
            await stream.send(b"", end=True)
        case _ if question:
            await stream.send(question, end=True)
    match call.fault:
        case "caller-resets-before-body" | "caller-resets-in-body":
            await asyncio.sleep(call.where / 100)
        case "caller-resets-waiting":
            await first_of(call.arrived.wait(), stream.read_head())
        case "caller-resets-in-answer":
            await stream.read_head()
        case "caller-opens-no-window":
            return await stream.until_ended()
    if call.fault.startswith("caller-resets"):
        return stream.reset(call.pick(CODES))
    return await stream.read(0.005 if call.fault == "caller-reads-slowly" else 0)


async def serve(call: Call, stream: Stream) -> None:
    """The server's part, once it has read as much as it is going to."""
    match call.fault:
        case "reset-after-head":
            return stream.reset(call.pick(CODES))
        case "server-opens-no-window":
            return await stream.until_broken()
    if not stream.message.whole:
        return
    call.receive(stream.message)
    if call.volley and not await call.volley.hold(call, stream):
        return
    match call.fault:
        case "refused-once" | "refused-always" if (
            call.fault.endswith("always") or not call.disowned
        ):
            call.disown()
            return stream.reset(ErrorCodes.REFUSED_STREAM)
        case "reset-after-request":
            return stream.reset(call.pick(CODES))
        # The proxy must be the one to let go, or a leak would not show.
        case "stall-at-once" | "caller-resets-waiting":
            return await stream.until_broken()

    headers, answer = {":status": 200, **call.answer_headers()}, call.answer()
    if not call.chunked_answer or call.fault == "short-of-its-length":
        headers["content-length"] = len(answer)
    stream.send_head(headers)
    # Short of the last event's own end, so that no reading makes it whole.
    part = call.cut(answer, 8)
    match call.fault:
        case "reset-before-answer" | "reset-in-answer" | "refused-in-answer":
            await stream.send(b"" if call.fault == "reset-before-answer" else part)
            await asyncio.sleep(call.where / 100)
            # Once it has begun to answer, a server cannot say that the call never ran.
            refuses = call.fault == "refused-in-answer"
            stream.reset(ErrorCodes.REFUSED_STREAM if refuses else call.pick(CODES))
        case "stall-in-answer":
            await stream.send(part)
            await stream.until_broken()
        case "stream-ends-early" | "short-of-its-length":
            await stream.send(part, end=True)
        case "caller-resets-in-answer":
            await stream.send(part)
            await asyncio.sleep(0.05)
            await stream.send(answer[len(part) :], end=True)
        case "server-writes-slowly":
            await stream.trickle(answer)
            await asyncio.sleep(0.005)
            await stream.send(b"", end=True)
        case _:
            await stream.send(answer, end=True)


class Volley:
    """Calls that the server holds until all are open, when one fault hits their connection."""

    def __init__(self, calls: list[Call]) -> None:
        self.calls, self.fault = calls, calls[0].fault
        self._held: dict[Call, Stream] = {}
        self._struck = asyncio.Event()
        for call in calls:
            call.volley = self

    async def hold(self, call: Call, stream: Stream) -> bool:
        """Returns whether the server is to answer."""
        if self._struck.is_set():
            # The proxy has sent it again, which `problem_with` judges.
            return True
        self._held[call] = stream
        await self._struck.wait()
        if self.fault in ("caller-drops-connection", "caller-sends-garbage"):
            await stream.until_broken()
        return not stream.broken

    async def strike(self, caller: Link) -> int:
        """Returns the most streams that one connection had open."""
        await until(lambda: all(c in self._held or c.outcome for c in self.calls), "the volley")
        garbage, links = self.calls[0].pick(GARBAGE), {}
        for call, stream in self._held.items():
            links.setdefault(stream.link, {})[stream.number] = call
        match self.fault:
            case "caller-drops-connection":
                caller.drop()
            case "caller-sends-garbage":
                caller.garble(garbage)
            case "caller-goes-away":
                caller.go_away()
        for link, calls in links.items():
            match self.fault:
                case "server-drops-connection":
                    link.drop()
                case "server-sends-garbage":
                    link.garble(garbage)
                case "server-goes-away":
                    link.go_away(last := sorted(calls)[len(calls) // 2])
                    for call in (call for number, call in calls.items() if number > last):
                        call.disown()
                        self._held[call].abandon()
                case "server-goes-away-and-closes":
                    link.go_away()
                    link.drop(gently=True)
                case "server-goes-away-in-error":
                    link.go_away(code=ErrorCodes.INTERNAL_ERROR)
                    link.drop(gently=True)
        self._struck.set()
        return max(map(len, links.values()), default=0)
