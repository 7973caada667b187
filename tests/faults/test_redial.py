"""The sidecar's own attempts to reach an upstream keep their pace."""

import itertools
import socket
import time

from pair import GET, HOST, Pair
from wire import head

THRESHOLD, REDIAL_EVERY = 5, 4


def test_reloads_do_not_hasten_them(bench):
    # Bound but not listening, so that nothing else can come to listen there.
    closed = bench.cleanup.enter_context(socket.socket())
    closed.bind(("127.0.0.1", 0))
    pair = Pair(bench, {"url": f"http://127.0.0.1:{closed.getsockname()[1]}"})
    for _ in range(THRESHOLD):
        assert pair.ask(head(GET, HOST)).status == 502
    pair.proxy.wait_for(message="redialled")

    began = time.monotonic()
    turns = itertools.count(100)
    while time.monotonic() < began + REDIAL_EVERY / 2:
        pair.proxy.reload(defaults={"timeouts": {"request": next(turns)}})

    attempts = len(pair.proxy.records(message="redialled"))
    assert attempts <= 2 + (time.monotonic() - began) / REDIAL_EVERY
