"""A fixture for every suite's conftest to import."""

import os

import pytest

SETTINGS = ("FUSELINE_", "TOOL_", "OTEL_", "OPENAI_", "ANTHROPIC_", "GOOGLE_", "GEMINI_", "OLLAMA_")


@pytest.fixture(scope="session", autouse=True)
def clean_environment():
    """A developer's proxy, keys or settings must reach neither the clients nor the binary."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.upper().endswith("_PROXY") or name.startswith(SETTINGS):
                patch.delenv(name)
        # Without any such variable, Python falls back on the system's proxy settings.
        patch.setenv("NO_PROXY", "*")
        yield
