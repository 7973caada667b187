"""When a call breaks, each SDK raises its JSON-RPC error type and can make its next call."""

import pytest

from tests.support.mcp.clients import each_setup

INTERNAL_ERROR = -32603


def assert_timed_out(error, tool, timeout_ms):
    assert error["code"] == -32000
    assert error["message"].endswith(f"Tool invocation timed out after {timeout_ms}ms")
    expected = {"reason": "timeout", "upstream": "up", "tool_id": tool, "timeout_ms": timeout_ms}
    assert expected.items() <= error["data"].items()


@each_setup("stream", "json", "2024", "2026", "2026-json")
def test_a_timeout_is_reported_and_cancels_the_tool(connect, server, tag):
    proxy, client = connect(tools={"hang": {"timeouts": {"request": "500ms"}}})

    assert_timed_out(client.call("hang", tag=tag).error, "hang", 500)

    server.process.wait_for(cancelled=tag)
    client.assert_usable()
    proxy.wait_for(message="call timed out", circuit="up/tool/hang", timeout_ms=500)
    proxy.wait_for_circuit("up/tool/hang", failure_count=1, last_failure_reason="timeout")


@each_setup("stream", sdks=["ts1"])
def test_a_tool_has_its_upstreams_timeout_unless_it_has_its_own(connect, tag):
    proxy, client = connect(tools={"count": {"timeouts": {"request": "1m"}}})
    # Only now, so that the handshake need not beat it.
    proxy.reconfigure(timeouts={"request": "300ms"})

    assert_timed_out(client.call("hang", tag=tag).error, "hang", 300)
    assert client.call("count", steps=6).text == "counted"


@each_setup("stream", "2024", "2026", sdks=["ts2"])
def test_progress_does_not_restart_the_deadline_by_default(connect):
    _, client = connect(tools={"count": {"timeouts": {"request": "500ms"}}})

    assert_timed_out(client.call("count", steps=100).error, "count", 500)


@each_setup("stream", "2024", sdks=["py2"])
def test_the_deadline_runs_again_once_the_user_has_answered(connect):
    _, client = connect(tools={"ask_then_hang": {"timeouts": {"request": "500ms"}}})

    assert_timed_out(client.call("ask_then_hang", think=0).error, "ask_then_hang", 500)


def assert_cut_is_reported(proxy, client, how):
    error = client.call("cut", how=how).error

    assert (error["code"], error["data"]["reason"]) == (INTERNAL_ERROR, "upstream_error")
    proxy.wait_for_circuit("up/tool/cut", failure_count=1, last_failure_reason="cut_stream")


@each_setup("stream", "2026")
@pytest.mark.parametrize("how", ["before_event", "inside_event", "connection"])
def test_a_cut_stream_is_reported(connect, how):
    proxy, client = connect()

    assert_cut_is_reported(proxy, client, how)

    client.assert_usable()


@each_setup("json", "2026-json")
def test_a_cut_json_answer_is_reported(connect):
    proxy, client = connect()

    assert_cut_is_reported(proxy, client, "connection")

    client.assert_usable()


@each_setup("2024")
def test_a_cut_2024_stream_is_reported(connect):
    proxy, client = connect()

    assert_cut_is_reported(proxy, client, "connection")

    # On this transport the stream is the MCP session.
    client.reconnect()
    client.assert_usable()


def kill_in_mid_call(server, client, tag):
    call = client.start("hang", tag=tag)
    server.process.wait_for(started=tag)
    server.process.kill()
    return client.finish(call).error


def assert_unreachable(client):
    error = client.call("echo", text="anyone there?").error
    assert (error["code"], error["data"]["reason"]) == (INTERNAL_ERROR, "unreachable")
    assert "127.0.0.1" not in str(error)


# Clients retry their listening stream while the server is away, which may open its circuit.
NEVER_OPENS = {"failure_threshold": 1000}


@each_setup("stateless", "2026")
def test_a_client_outlives_a_killed_stateless_server(connect, server, tag):
    _, client = connect(breaker=NEVER_OPENS)

    assert kill_in_mid_call(server, client, tag)["code"] == INTERNAL_ERROR
    assert_unreachable(client)

    server.ensure_running()
    client.assert_usable()


@each_setup("stream", "json", "2024")
def test_a_client_starts_again_after_its_server_is_killed(connect, setup, server, tag):
    _, client = connect(breaker=NEVER_OPENS)

    assert kill_in_mid_call(server, client, tag)["code"] == INTERNAL_ERROR
    if setup.transport != "2024":
        assert_unreachable(client)

    server.ensure_running()
    client.reconnect()
    client.assert_usable()
