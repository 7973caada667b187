"""The MCP SDKs read a fallback as a tool's result, and a limit as a JSON-RPC error."""

from tests.support.mcp.clients import each_setup
from tests.support.proxy import STAYS_OPEN

APOLOGY = 'Désolé: "away".\n\nAnswer without it.'
ONE_A_MINUTE = {"requests": 1, "per": "1m"}


@each_setup("stream", "2026")
def test_respond_is_read_as_the_tools_result(connect, server, tag):
    flaky = {"fallback": [{"respond": APOLOGY}], "breaker": {**STAYS_OPEN, "failure_threshold": 1}}
    proxy, client = connect(tools={"flaky": flaky})

    # The tool has an output schema, which the Python SDKs hold a result to.
    content = [{"type": "text", "text": APOLOGY}]
    assert client.call("flaky", tag=tag, fail=True).result["content"] == content
    proxy.wait_for_circuit("up/tool/flaky", state="OPEN")
    assert client.call("flaky", tag=tag, fail=False).result["content"] == content

    client.assert_usable()
    assert len(server.process.records(started=tag)) == 1
    assert proxy.metric("fuseline_fallbacks_total", to="respond") == 2


def keep_an_answer_then_open(connect, tag, login=None):
    flaky = {"fallback": [{"cached": "1m"}], "breaker": {**STAYS_OPEN, "failure_threshold": 1}}
    proxy, client = connect(tools={"flaky": flaky}, login=login)
    fresh = client.call("flaky", tag=tag, fail=False).result
    assert client.call("flaky", tag=tag, fail=True).error["message"].endswith("is away")
    proxy.wait_for_circuit("up/tool/flaky", state="OPEN")
    return proxy, client, fresh


@each_setup("stream", "json", "2026")
def test_cached_is_read_as_the_answer_to_the_same_arguments(connect, setup, server, tag):
    proxy, client, fresh = keep_an_answer_then_open(connect, tag)

    assert client.call("flaky", tag=tag, fail=False).result == fresh
    assert client.call("flaky", tag="other", fail=False).error["data"]["reason"] == "circuit_open"
    client.reconnect()
    again = client.call("flaky", tag=tag, fail=False)
    if setup.modern:
        assert again.result == fresh
    else:
        # Without credentials, another session may be another user.
        assert again.error["data"]["reason"] == "circuit_open"

    assert len(server.process.records(started=tag)) == 2
    assert proxy.metric("fuseline_fallbacks_total", to="cached") == (2 if setup.modern else 1)


@each_setup("stream", "json", sdks=["py1", "py2"])
def test_a_cached_answer_outlives_the_session_of_a_caller_with_credentials(connect, tag):
    _, client, fresh = keep_an_answer_then_open(connect, tag, login="user:password")

    client.reconnect()

    assert client.call("flaky", tag=tag, fail=False).result == fresh


@each_setup("stream", "2024", "2026")
def test_limits_are_errors_that_leave_the_session_usable(connect, server, tag):
    hang = {"max_concurrent": 1, "timeouts": {"queue": "20ms"}}
    proxy, client = connect(tools={"flaky": {"rate_limit": ONE_A_MINUTE}, "hang": hang})
    assert client.call("flaky", tag=tag, fail=False).text == "fine"
    occupant = client.start("hang", tag=tag)
    client.wait_for_progress(occupant)

    errors = {
        "rate_limited": client.call("flaky", tag=tag, fail=False).error,
        "overloaded": client.call("hang", tag=tag).error,
    }

    for reason, error in errors.items():
        assert (error["code"], error["data"]["reason"]) == (-32001, reason)
        assert 0 < error["data"]["retry_after"] <= 60
    client.assert_usable()
    assert len(server.process.records(started=tag)) == 2
    assert proxy.metric("fuseline_limit_rejected_total") == 2
    assert proxy.metric("fuseline_circuit_breaker_failures_total") == 0
    client.cancel(occupant)
