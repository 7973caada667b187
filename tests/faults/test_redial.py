"""The sidecar's own attempts to reach an upstream keep their pace."""

import itertools
import time

from tests.support.faults.pair import GET, HOST, Pair
from tests.support.framing import head

THRESHOLD, REDIAL_EVERY = 5, 4


def test_reloads_do_not_hasten_them(bench, nowhere):
    pair = Pair(bench, {"url": f"http://{nowhere}"})
    for _ in range(THRESHOLD):
        assert pair.ask(head(GET, HOST)).status == 502
    pair.proxy.wait_for(message="redialled")

    began = time.monotonic()
    turns = itertools.count(100)
    while time.monotonic() < began + REDIAL_EVERY / 2:
        pair.proxy.reload(defaults={"timeouts": {"request": next(turns)}})

    attempts = len(pair.proxy.records(message="redialled"))
    assert attempts <= 2 + (time.monotonic() - began) / REDIAL_EVERY
