"""Closing on unread bytes resets a connection, and loses the answers that are still to be sent."""

import asyncio
import socket
import struct
from contextlib import suppress

from calls import OK
from h2 import events
from h2.connection import H2Connection
from h2.settings import SettingCodes
from link import GOAWAY, WINDOW_UPDATE, frame
from wire import framed, until

SIZE = 500_000


def test_a_caller_that_sent_goaway_gets_all_of_its_answer(bench):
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
