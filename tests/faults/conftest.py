import asyncio
import os
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("support", "bench", "calls", "storm")

from bench import Bench  # noqa: E402


@pytest.fixture(autouse=True)
def _clean_environment(monkeypatch):
    """A developer's proxy or Redis must reach neither the tests' calls nor the binary."""
    for name in list(os.environ):
        if name.upper().endswith("_PROXY") or name.startswith(("FUSELINE_", "TOOL_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("NO_PROXY", "*")


@pytest.fixture
def bench(tmp_path):
    with asyncio.Runner() as runner, ExitStack() as cleanup:
        yield Bench(tmp_path, runner, cleanup)
