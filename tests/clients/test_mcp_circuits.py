"""A tool's circuit as each SDK sees it: opening, refusing, probing and closing."""

import math

from tests.support.mcp.clients import each_setup
from tests.support.proxy import STAYS_OPEN
from tests.support.waiting import wait_until

FLAKY = "up/tool/flaky"
AT_ONCE = {"failure_threshold": 1}


def fail(client, tag, times=1):
    for _ in range(times):
        assert client.call("flaky", tag=tag, fail=True).error["message"].endswith("is away")


@each_setup("stream", "json", "2024", "2026", "2026-json")
def test_five_failures_refuse_that_tool_and_no_other(connect, server, tag):
    proxy, client = connect(breaker=STAYS_OPEN)
    fail(client, tag, times=5)
    proxy.wait_for(message="circuit opened", circuit=FLAKY, failure_count=5)

    error = client.call("flaky", tag=tag, fail=False).error

    assert error["code"] == -32001
    assert error["message"].endswith("Circuit breaker open")
    data = error["data"]
    assert (data["reason"], data["upstream"], data["tool_id"]) == ("circuit_open", "up", "flaky")
    assert 0 < data["retry_after"] <= 60
    assert data["retry_after_seconds"] == math.ceil(data["retry_after"])

    assert client.call("echo", text=tag).text == tag
    server.process.wait_for(echoed=tag)
    assert len(server.process.records(started=tag)) == 5
    assert proxy.health()["open_circuits"] == [FLAKY]


def wait_for_a_refusal(client, tag):
    """On a slow machine, a call before that may go through as an early probe."""

    def is_refused():
        return client.call("flaky", tag=tag, fail=True).error["code"] == -32001

    wait_until(is_refused, "a refusal")


@each_setup("stream", "2024", "2026")
def test_one_repeated_request_locks_out_only_itself(connect, tag):
    """The SDKs give each try a new id, and some a new progress token."""
    proxy, client = connect()
    fail(client, tag, times=5)
    proxy.wait_for_circuit(FLAKY, state="OPEN", refuses_only=1)
    wait_for_a_refusal(client, tag)

    assert client.call("flaky", tag=tag, fail=False).text == "fine"

    proxy.wait_for_circuit(FLAKY, state="CLOSED", times_opened=1)


@each_setup("stream", "2026", sdks=["py1", "ts2"])
def test_different_failures_refuse_everyone_until_an_early_probe_succeeds(connect, tag):
    proxy, client = connect()
    for number in range(5):
        fail(client, f"{tag}-{number}")
    proxy.wait_for_circuit(FLAKY, state="OPEN", refuses_only=None, next_probe="early")
    wait_for_a_refusal(client, tag)

    # This gives up long before the usual recovery.
    wait_until(lambda: not client.call("flaky", tag=tag, fail=False).failed, "an early probe")

    proxy.wait_for_circuit(FLAKY, state="CLOSED", times_opened=1)


@each_setup("stream", "2026")
def test_a_failed_probe_reopens_and_a_good_one_closes(connect, tag):
    proxy, client = connect(tools={"flaky": {"breaker": {**AT_ONCE, "recovery_timeout": "100ms"}}})
    fail(client, tag)
    proxy.wait_for_circuit(FLAKY, state="HALF_OPEN", times_opened=1)

    fail(client, tag)
    proxy.wait_for_circuit(FLAKY, state="HALF_OPEN", times_opened=2)

    assert client.call("flaky", tag=tag, fail=False).text == "fine"
    proxy.wait_for_circuit(FLAKY, state="CLOSED", failure_count=0)


@each_setup("stream", sdks=["py1"])
def test_a_success_resets_the_count(connect, tag):
    proxy, client = connect()
    fail(client, tag, times=3)
    proxy.wait_for_circuit(FLAKY, failure_count=3)

    assert client.call("flaky", tag=tag, fail=False).text == "fine"
    fail(client, tag, times=4)

    proxy.wait_for_circuit(FLAKY, state="CLOSED", failure_count=4, times_opened=0)


@each_setup("stream", sdks=["py1"])
def test_a_redirect_before_each_failure_does_not_reset_the_count(connect, server, tag):
    proxy, client = connect(server.url + "/stream", path="/mcp/")

    fail(client, tag, times=5)

    proxy.wait_for_circuit(FLAKY, state="OPEN")


@each_setup("stateless", "2026", sdks=["py1", "ts2"])
def test_a_dead_server_opens_its_own_circuit_and_recovers(connect, server):
    proxy, client = connect(breaker=AT_ONCE)
    server.process.kill()

    def reason():
        return client.call("echo", text="anyone there?").error["data"]["reason"]

    wait_until(lambda: reason() == "circuit_open", "a refusal")
    proxy.wait_for_circuit("up", state="OPEN")

    server.ensure_running()
    proxy.reconfigure(breaker={**AT_ONCE, "recovery_timeout": "100ms"})
    proxy.wait_for_circuit("up", state="HALF_OPEN")
    client.assert_usable()
    proxy.wait_for_circuit("up", state="CLOSED")


@each_setup("stream", "2026", sdks=["py2"])
def test_a_crashed_tool_counts_only_when_asked_to(connect):
    proxy, client = connect(breaker=AT_ONCE)
    assert client.call("crash").result["isError"]
    assert proxy.failures() == 0

    proxy.reconfigure(breaker={**AT_ONCE, "count_tool_errors": True})
    assert client.call("crash").result["isError"]

    proxy.wait_for_circuit("up/tool/crash", state="OPEN", last_failure_reason="tool_error")


@each_setup("stream", "json", "2024", "2026", sdks=["py1", "py2"])
def test_a_tool_that_only_crashes_is_shown_and_stays_closed(connect):
    proxy, client = connect()

    for calls in range(1, 9):
        assert client.call("crash").result["isError"]
        proxy.wait_for_circuit("up/tool/crash", tool_error_count=calls)
        assert proxy.metric("fuseline_tool_errors_total", upstream="up", tool="crash") == calls

    assert proxy.failures() == 0
    proxy.wait_for_circuit("up/tool/crash", state="CLOSED", times_opened=0, success_count=0)
    client.assert_usable()
    proxy.wait_for_circuit("up/tool/echo", success_count=1, tool_error_count=0)


def time_out_then_meet_the_open_circuit(connect, tag, mcp):
    hang = {"timeouts": {"request": "200ms"}, "breaker": AT_ONCE}
    proxy, client = connect(tools={"hang": hang}, sections={"mcp": mcp})
    timed_out = client.call("hang", tag=tag)
    proxy.wait_for_circuit("up/tool/hang", state="OPEN")
    refused = client.call("hang", tag=tag)
    client.assert_usable()
    return timed_out, refused


@each_setup("stream", "2024", "2026")
def test_replies_can_be_tool_results(connect, tag):
    outcomes = time_out_then_meet_the_open_circuit(connect, tag, {"reply_as": "tool_result"})

    for outcome, text in zip(outcomes, ["timed out after 200ms", "breaker open"], strict=True):
        assert outcome.result["isError"]
        assert text in outcome.result["content"][0]["text"]


@each_setup("stream", sdks=["py1", "ts2"])
def test_error_codes_can_be_changed(connect, tag):
    codes = {"timeout": -31001, "circuit_open": -31002}

    timed_out, refused = time_out_then_meet_the_open_circuit(connect, tag, {"error_codes": codes})

    assert {"timeout": timed_out.error["code"], "circuit_open": refused.error["code"]} == codes
