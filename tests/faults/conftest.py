import asyncio
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("support", "bench", "calls", "storm", "pair")

from bench import Bench  # noqa: E402
from pair import Pair  # noqa: E402

from support.environment import clean_environment  # noqa: E402, F401


@pytest.fixture
def bench(tmp_path):
    with asyncio.Runner() as runner, ExitStack() as cleanup:
        yield Bench(tmp_path, runner, cleanup)


@pytest.fixture
def pair(bench):
    return Pair(bench)
