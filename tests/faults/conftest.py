"""A proxy under a memory cap, and servers on the test's own event loop."""

import asyncio

import pytest

from tests.support.faults.bench import Bench
from tests.support.faults.pair import Pair


@pytest.fixture
def bench(tmp_path, cleanup):
    return Bench(tmp_path, cleanup.enter_context(asyncio.Runner()), cleanup)


@pytest.fixture
def pair(bench):
    return Pair(bench)
