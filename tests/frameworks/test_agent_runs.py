"""An agent reads that a tool's circuit is open, turns to another tool, and finishes its run."""

import pytest

from tests.support.commands import attempt
from tests.support.llm.scripted_model import ECHOED, FINAL_ANSWER, REFUSAL
from tests.support.paths import PROGRAMS, installed

FAILURE_THRESHOLD = 5
# A framework takes many seconds to import on a busy machine.
RUN_LIMIT = 90

# The agent's whole environment: it inherits no keys, and uploads no traces.
ENVIRONMENT = {
    "NO_PROXY": "*",
    "LANGSMITH_TRACING": "false",
    "OPENAI_AGENTS_DISABLE_TRACING": "true",
    "LOGFIRE_SEND_TO_LOGFIRE": "false",
    "OTEL_SDK_DISABLED": "true",
    "FASTMCP_CHECK_FOR_UPDATES": "off",
}


def run_agent(framework, proxy, model):
    python = installed("python-frameworks", "bin/python")
    command = [python, PROGRAMS / f"agents/with_{framework}.py", f"{proxy.url}/mcp"]
    return attempt(*command, f"{model.url}/v1", env=ENVIRONMENT, timeout=RUN_LIMIT)


@pytest.mark.parametrize("framework", ["langchain", "openai_agents", "pydantic_ai"])
def test_a_run_outlives_an_open_circuit(framework, server, proxy, model):
    run = run_agent(framework, proxy, model)

    assert run.returncode == 0, run.stderr
    assert run.stdout.strip() == FINAL_ANSWER
    *timeouts, refusal, echo = model.tool_results
    assert ["timed out" in result for result in timeouts] == [True] * FAILURE_THRESHOLD
    assert REFUSAL in refusal
    assert ECHOED in echo
    assert len(server.process.records(started=model.tag)) == FAILURE_THRESHOLD
    proxy.wait_for_circuit("up/tool/hang", state="OPEN")
    proxy.wait_for_circuit("up/tool/echo", state="CLOSED", call_count=1)
    proxy.wait_for_circuit("up", state="CLOSED")


def test_langchain_gives_up_when_the_reply_is_an_error(proxy, model):
    """This is why the README's commands and the examples set `tool_result`."""
    proxy.reconfigure(mcp={"reply_as": "error"})

    run = run_agent("langchain", proxy, model)

    assert run.returncode != 0
    assert "timed out" in run.stderr
    assert model.tool_results == []
