"""Health checks open and close a circuit with no user's call, and keep readiness steady."""

import pytest

from tests.support.http import fetch
from tests.support.mcp.servers import mcp1_server
from tests.support.proxy import STAYS_OPEN
from tests.support.replicas import Replica
from tests.support.waiting import wait_until

OFTEN = {"interval": "250ms"}
HTTP = {**OFTEN, "path": "/healthz"}
# Without a check, this circuit would turn half-open, and the pod ready, almost at once.
EAGER = {"failure_threshold": 1, "recovery_timeout": "50ms", "backoff_multiplier": 1}


@pytest.fixture
def site(cleanup):
    return cleanup.enter_context(Replica())


def checks(proxy, result):
    return proxy.metric("fuseline_health_checks_total", result=result)


def wait_for_checks(proxy, result, count, meanwhile=lambda: None):
    goal = checks(proxy, result) + count

    def reached():
        meanwhile()
        return checks(proxy, result) >= goal

    wait_until(reached, f"{count} more checks with {result}")


def assert_follows(proxy, go_down, come_back):
    """The default `recovery_timeout` is a minute, so only a check can close the circuit."""
    assert checks(proxy, "failure") == 0
    go_down()
    proxy.wait_for_circuit("up", state="OPEN")
    assert not proxy.ready()
    come_back()
    proxy.wait_for_circuit("up", state="CLOSED", times_opened=1)
    assert proxy.ready()
    assert proxy.metric("fuseline_requests_total") == 0


def test_an_http_check_follows_its_paths_status(start_proxy, site):
    proxy = start_proxy(f"{site.url}/v1", health_check=HTTP, headers={"x-api-key": "ours"})
    wait_for_checks(proxy, "success", 1)

    assert_follows(proxy, lambda: site.broken.add("/healthz"), site.broken.clear)

    assert {(it["line"], it["x-api-key"]) for it in site.requests} == {("GET /healthz", "ours")}


def test_a_tcp_check_follows_the_listener(start_proxy, site):
    proxy = start_proxy(site.url, health_check=OFTEN)
    wait_for_checks(proxy, "success", 1)

    assert_follows(proxy, site.stop, site.start)

    assert site.requests == []


def test_an_mcp_check_discovers_a_2026_server_and_notices_it_hang(start_proxy, server):
    earlier = len(server.process.records())
    check = {**OFTEN, "timeout": "500ms", "failure_threshold": 1}
    proxy = start_proxy(f"{server.url}/stateless/mcp", protocol="mcp", health_check=check)
    wait_for_checks(proxy, "success", 2)
    assert {it["request"] for it in server.process.records()[earlier:]} == {"server/discover"}

    with server.process.frozen():
        proxy.wait_for_circuit("up", state="OPEN", last_failure_reason="timeout")

    proxy.wait_for_circuit("up", state="CLOSED")
    assert proxy.metric("fuseline_requests_total") == 0


def test_an_mcp_check_keeps_one_session_with_a_stateful_server(start_proxy):
    servers = [mcp1_server()]

    def assert_pinged_in_one_session():
        wait_until(lambda: len(servers[-1].records(request="ping", status=200)) >= 3, "pings")
        assert len({it["session"] for it in servers[-1].records(request="ping", status=200)}) == 1
        assert len(servers[-1].records(request="initialize")) == 1

    try:
        proxy = start_proxy(f"{servers[0].url}/mcp", protocol="mcp", health_check=OFTEN)
        assert_pinged_in_one_session()

        assert_follows(proxy, servers[0].kill, lambda: servers.append(mcp1_server(servers[0].port)))

        assert_pinged_in_one_session()
    finally:
        for server in servers:
            server.kill()


def test_an_mcp_check_listens_to_a_2024_server(start_proxy, server):
    proxy = start_proxy(f"{server.url}/2024/sse", protocol="mcp", health_check=OFTEN)
    wait_for_checks(proxy, "success", 2)

    assert_follows(proxy, server.process.kill, server.ensure_running)

    server.process.wait_for(request="GET", status=200)


def test_an_mcp_check_fails_where_http_answers_but_mcp_does_not(start_proxy, server):
    proxy = start_proxy(f"{server.url}/nowhere", protocol="mcp", health_check=OFTEN)

    proxy.wait_for_circuit("up", state="OPEN")

    assert checks(proxy, "success") == 0


def test_readiness_flaps_until_a_check_does_the_probing(start_proxy, site):
    proxy = start_proxy(site.url, critical=True, breaker=EAGER)
    site.stop()
    assert fetch(proxy.url).status == 502
    proxy.wait_for_circuit("up", state="HALF_OPEN")
    assert proxy.ready()

    proxy.reconfigure(health_check=HTTP)
    proxy.wait_for_circuit("up", state="OPEN")

    def assert_down():
        assert not proxy.ready()
        assert fetch(proxy.url).headers["x-fuseline-reason"] == "circuit_open"

    wait_for_checks(proxy, "failure", 3, meanwhile=assert_down)
    site.start()
    proxy.wait_for_circuit("up", state="CLOSED")
    assert proxy.ready()


def test_a_passing_check_does_not_clear_real_failures(start_proxy, site):
    site.broken.add("/work")
    proxy = start_proxy(site.url, health_check=HTTP, breaker={**STAYS_OPEN, "failure_threshold": 2})

    for count, state in [(1, "CLOSED"), (2, "OPEN")]:
        assert fetch(f"{proxy.url}/work").status == 500
        wait_for_checks(proxy, "success", 2)
        proxy.wait_for_circuit("up", state=state, failure_count=count)

    assert fetch(f"{proxy.url}/work").headers["x-fuseline-reason"] == "circuit_open"


def test_removing_a_failing_check_releases_its_circuit(start_proxy, site):
    site.broken.add("/healthz")
    proxy = start_proxy(site.url, health_check=HTTP)
    proxy.wait_for_circuit("up", state="OPEN")

    # The checks of a second upstream show that time has passed.
    clock = {"url": site.url, "health_check": {**OFTEN, "path": "/clock"}}
    proxy.reload(upstreams={"up": {"url": site.url}, "clock": clock})

    proxy.wait_for_circuit("up", state="CLOSED")
    assert fetch(f"{proxy.url}/work").status == 200
    site.requests.clear()
    wait_for_checks(proxy, "success", 2)
    assert {request["line"] for request in site.requests} == {"GET /clock"}
