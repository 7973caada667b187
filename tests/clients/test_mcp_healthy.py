"""Healthy MCP traffic works through the proxy in every SDK and revision, and counts as healthy."""

import pytest

from tests.support.mcp.clients import Setup, each_setup
from tests.support.mcp.servers import everything_server
from tests.support.waiting import wait_until

ONE_SECOND = {"timeouts": {"request": "1s"}}


@each_setup("stream", "json", "stateless", "2024", "2026", "2026-json")
def test_a_call_succeeds_on_its_tools_circuit(connect, setup):
    proxy, client = connect()
    text = 'naïve 🔌 "name": "other"\r\n\r\ndata: x' * 2000

    assert client.call("echo", text=text).text == text

    assert client.revision == ("2026-07-28" if setup.modern else "2025-11-25")
    proxy.wait_for_circuit("up/tool/echo", state="CLOSED", success_count=1)
    assert proxy.failures() == 0


@each_setup("stream")
def test_a_call_reaches_the_typescript_reference_server(connect):
    server = everything_server()
    try:
        proxy, client = connect(f"{server.url}/mcp")
        assert client.call("echo", message="hello").text == "Echo: hello"
        proxy.wait_for_circuit("up/tool/echo", state="CLOSED", success_count=1)
        client.close()
    finally:
        server.kill()


@each_setup("stream", sdks=["py1", "ts2"])
def test_a_redirect_leads_back_through_the_proxy(connect, server):
    proxy, client = connect(server.url + "/stream", path="/mcp/")

    client.assert_usable()

    proxy.wait_for_circuit("up/tool/echo", success_count=1)


@each_setup("stream", "2024", "2026")
def test_progress_arrives_while_the_tool_runs(connect, tag):
    _, client = connect()

    call = client.start("hang", tag=tag)
    client.wait_for_progress(call)

    assert client.progress(call) == [0]
    client.assert_usable()


@each_setup("stream", "2024", "2026", sdks=["py2"])
def test_progress_can_restart_the_deadline(connect):
    _, client = connect(tools={"count": {"timeouts": {"request": "1s", "reset_on_progress": True}}})

    call = client.start("count", steps=15)

    assert client.finish(call).text == "counted"
    assert client.progress(call) == list(range(15))


@each_setup("stream", "2024", "2026", sdks=["py1", "ts2"])
def test_the_deadline_pauses_while_the_user_thinks(connect):
    proxy, client = connect(tools={"ask_user": ONE_SECOND})

    assert client.call("ask_user", think=1.5).text == "from the user"
    assert proxy.failures() == 0


@each_setup("stream", sdks=["py2", "ts1"])
def test_the_deadline_pauses_while_the_model_thinks(connect):
    proxy, client = connect(tools={"ask_model": ONE_SECOND})

    assert client.call("ask_model", think=1.5).text == "from the model"
    assert proxy.failures() == 0


@each_setup("stream", "2024", "2026", sdks=["py2", "ts1", "ts2"])
def test_a_callers_cancellation_stops_the_tool_and_is_no_failure(connect, server, tag):
    proxy, client = connect()
    call = client.start("hang", tag=tag)
    client.wait_for_progress(call)

    client.cancel(call)

    server.process.wait_for(cancelled=tag)
    client.assert_usable()
    assert proxy.failures() == 0


# Python 2.x with JSON answers is left out: it crashes on this about half the time with no proxy.
@pytest.mark.parametrize(
    "setup",
    [Setup("py1", "stream"), Setup("py1", "json"), Setup("py2", "stream")],
    ids=lambda setup: f"{setup.sdk}-{setup.transport}",
)
def test_closing_a_session_after_cancelling_its_calls_is_no_failure(connect, server, tag):
    """Python 1.x tells nobody of a cancellation, so the DELETE ends calls that are in flight."""
    proxy, client = connect()
    closed = len(server.process.records(request="DELETE", status=200))
    calls = [client.start("hang", tag=tag) for _ in range(6)]
    wait_until(lambda: len(server.process.records(started=tag)) == len(calls), "the calls to start")

    for call in calls:
        client.cancel(call)
    client.close(answers_due=True)

    wait_until(lambda: server.process.records(request="DELETE", status=200)[closed:], "the DELETE")
    assert proxy.failures() == 0
    proxy.wait_for_circuit("up/tool/hang", state="CLOSED", call_count=len(calls))
    assert proxy.health()["open_circuits"] == []
    client.connect()
    client.assert_usable()


@each_setup("stream")
def test_the_listening_stream_carries_notifications(connect):
    proxy, client = connect()

    # Clients open that stream in the background, and the server drops what it sends before then.
    def announced():
        assert client.call("announce").text == "announced"
        return "notifications/tools/list_changed" in client.notifications()

    wait_until(announced, "the notification")
    assert proxy.failures() == 0


@each_setup("resumable")
def test_a_stream_closed_on_purpose_is_resumed_and_is_no_failure(connect, server):
    proxy, client = connect()
    resumed = len(server.process.records(message="resumed"))

    assert client.call("detach").text == "resumed"

    wait_until(lambda: server.process.records(message="resumed")[resumed:], "a resumption")
    assert proxy.failures() == 0
