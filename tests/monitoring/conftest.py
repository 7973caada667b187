import os

import pytest

pytest.register_assert_rewrite("support")


@pytest.fixture(autouse=True)
def _clean_environment(monkeypatch):
    """A developer's proxy or settings must reach neither the tests' calls nor the binary."""
    for name in list(os.environ):
        if name.upper().endswith("_PROXY") or name.startswith(("FUSELINE_", "TOOL_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("NO_PROXY", "*")
