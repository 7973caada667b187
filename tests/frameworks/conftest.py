"""The proxy and the model that an agent runs against."""

import pytest

from tests.support.llm.scripted_model import ScriptedModel


@pytest.fixture
def proxy(server, start_proxy):
    return start_proxy(
        f"{server.url}/stream",
        mcp={"reply_as": "tool_result"},
        tools={"hang": {"timeouts": {"request": "300ms"}}},
    )


@pytest.fixture
def model(cleanup):
    return cleanup.enter_context(ScriptedModel())
