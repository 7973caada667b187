"""Several servers behind one upstream: spreading, sessions, and losing some or all of them."""

import json
from contextlib import closing

import pytest

from tests.support.dns import NameServer
from tests.support.http import fetch
from tests.support.mcp.clients import SDKS, McpClient, Setup, each_setup, start_driver
from tests.support.mcp.servers import RestartableServer
from tests.support.proxy import STAYS_OPEN
from tests.support.replicas import Replica, is_in, shares
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def _second_server():
    with closing(RestartableServer()) as server:
        yield server


@pytest.fixture
def pair(server, _second_server):
    """Two MCP servers, by address."""
    _second_server.ensure_running()
    return {each.url.removeprefix("http://"): each for each in (server, _second_server)}


@pytest.fixture
def connect_each_sdk(_drivers, cleanup):
    def connect(proxy, transport):
        for sdk in set(SDKS) - set(_drivers):
            _drivers[sdk] = start_driver(sdk)
        clients = [McpClient(_drivers[sdk], Setup(sdk, transport), proxy.url) for sdk in SDKS]
        for client in clients:
            cleanup.callback(client.close)
            client.connect()
        return clients

    return connect


@pytest.fixture
def replicas(cleanup):
    """Three that share a port, as the pods of a Service do."""
    first = cleanup.enter_context(Replica())
    others = [cleanup.enter_context(Replica(f"127.0.0.{n}", first.port)) for n in (2, 3)]
    return [first, *others]


@pytest.fixture
def service(cleanup):
    return cleanup.enter_context(NameServer(hosts=[]))


def addresses(replicas):
    return [replica.address for replica in replicas]


def evenly(replicas, each):
    return dict.fromkeys(addresses(replicas), each)


def home_of(client, pair, text):
    """The one server that answers all of this client's calls."""
    for _ in range(3):
        assert client.call("echo", text=text).text == text

    def home():
        return [it for it in pair.values() if len(it.process.records(echoed=text)) == 3]

    return wait_until(home, "one server to report every call")[0]


def ping_in_last_session(proxy, server):
    """The SDKs each wrap the 404 in an error of their own, so this looks at the reply itself."""
    last = server.process.records(request="tools/call")[-1]
    headers = {"content-type": "application/json", "accept": "application/json, text/event-stream"}
    if last["session"]:
        url, headers["mcp-session-id"] = proxy.url, last["session"]
    else:
        url = f"{proxy.url}/2024/messages/?{last['query']}"
    return fetch(url, "POST", json.dumps({"jsonrpc": "2.0", "id": "x", "method": "ping"}), headers)


# The SDKs take turns between the servers, so each is orphaned in one run and spared in the other.
@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.parametrize("transport", ["stream", "2024"])
def test_sessions_stay_on_their_server_and_outlive_the_other(
    start_proxy, connect_each_sdk, pair, tag, transport, victim
):
    lost, left = list(pair.values())[victim], list(pair.values())[1 - victim]
    proxy = start_proxy(left.url + Setup("any", transport).path, endpoints=list(pair))
    clients = connect_each_sdk(proxy, transport)
    homes = {client: home_of(client, pair, f"{tag} {n}") for n, client in enumerate(clients)}
    orphans = [client for client in clients if homes[client] is lost]
    spared = [client for client in clients if homes[client] is left]
    assert len(orphans) == len(spared) == 2
    sessions_begun = len(left.process.records(request="initialize"))
    under_way = spared[0].start("count", steps=3)
    spared[0].wait_for_progress(under_way)

    lost.process.kill()

    assert spared[0].finish(under_way).text == "counted"
    reply = ping_in_last_session(proxy, lost)
    assert reply.status == 404
    if transport == "stream":
        # On the 2024 transport, the end of the stream has already told the client.
        assert all(client.call("echo", text=tag).failed for client in orphans)
    for n, client in enumerate(spared):
        assert home_of(client, pair, f"{tag} spared {n}") is left
    assert len(left.process.records(request="initialize")) == sessions_begun
    assert not left.process.records(echoed=tag)

    for n, client in enumerate(orphans):
        client.reconnect()
        assert home_of(client, pair, f"{tag} again {n}") is left
    proxy.wait_for_circuit("up", state="CLOSED", times_opened=0)
    # A 2024 session ends with its stream, so there the 404 is the other server's.
    assert reply.headers.get("x-fuseline-reason") == (
        "session_gone" if transport == "stream" else None
    )


@each_setup("2026", sdks=["ts2"])
def test_a_hung_endpoint_is_found_and_the_tool_stays_closed(connect, pair):
    (hung, server), (sound, _) = pair.items()
    echo = {"timeouts": {"request": "400ms"}}
    proxy, client = connect(
        endpoints=list(pair), breaker={"failure_threshold": 2}, tools={"echo": echo}
    )
    client.assert_usable()

    with server.process.frozen():
        outcomes = [client.call("echo", text="hello") for _ in range(12)]

    assert [it.error["data"]["reason"] for it in outcomes if it.failed] == ["timeout"] * 2
    assert is_in(proxy, hung, "open")
    assert is_in(proxy, sound, "closed")
    proxy.wait_for_circuit("up/tool/echo", state="CLOSED", times_opened=0)


@each_setup("2026", sdks=["py2"])
def test_a_tool_that_is_broken_everywhere_opens_no_endpoint(connect, pair, tag):
    flaky = {"breaker": {"failure_threshold": 8}}
    proxy, client = connect(
        endpoints=list(pair), breaker={"failure_threshold": 2}, tools={"flaky": flaky}
    )
    assert client.call("flaky", tag=tag, fail=False).text == "fine"

    for _ in range(8):
        assert client.call("flaky", tag=tag, fail=True).error["message"].endswith("is away")

    proxy.wait_for_circuit("up/tool/flaky", state="OPEN")
    assert all(server.process.records(started=tag) for server in pair.values())
    assert all(is_in(proxy, address, "closed") for address in pair)
    client.assert_usable()


def test_calls_spread_evenly_over_the_endpoints_that_are_left(start_proxy, replicas):
    proxy = start_proxy("http://pods.test", endpoints=addresses(replicas))
    assert shares(proxy, 12) == evenly(replicas, 4)
    assert {request["host"] for it in replicas for request in it.requests} == {"pods.test"}

    dead, *left = replicas
    dead.stop()
    wait_until(lambda: shares(proxy, 3) and is_in(proxy, dead.address, "open"), "it to open")

    assert shares(proxy, 12) == evenly(left, 6)
    assert proxy.ready()


def test_the_upstream_opens_when_no_endpoint_is_left_and_recovers(start_proxy, replicas):
    breaker = {**STAYS_OPEN, "failure_threshold": 1}
    proxy = start_proxy(replicas[0].url, endpoints=addresses(replicas), breaker=breaker)
    for replica in replicas:
        replica.stop()

    assert fetch(proxy.url).status == 502
    proxy.wait_for_circuit("up", state="OPEN")
    refused = fetch(proxy.url)
    assert (refused.status, refused.headers["x-fuseline-reason"]) == (503, "circuit_open")
    assert not proxy.ready()

    replicas[1].start()
    proxy.reconfigure(breaker={**breaker, "recovery_timeout": "100ms", "backoff_multiplier": 1})
    wait_until(lambda: fetch(proxy.url).status == 200, "an answer")
    proxy.wait_for_circuit("up", state="CLOSED")
    assert shares(proxy, 6) == {replicas[1].address: 6}
    assert proxy.ready()


def test_each_endpoint_has_its_own_health_check(start_proxy, replicas):
    check = {"path": "/healthz", "interval": "250ms", "failure_threshold": 1}
    proxy = start_proxy(replicas[0].url, endpoints=addresses(replicas), health_check=check)
    sick, *well = replicas

    sick.broken.add("/healthz")
    wait_until(lambda: is_in(proxy, sick.address, "open"), "the endpoint to open")
    assert shares(proxy, 6) == evenly(well, 3)

    for replica in well:
        replica.broken.add("/healthz")
    proxy.wait_for_circuit("up", state="OPEN")

    sick.broken.clear()
    proxy.wait_for_circuit("up", state="CLOSED")
    assert shares(proxy, 6) == {sick.address: 6}


def test_headless_follows_the_name_server_and_outlasts_its_failure(start_proxy, replicas, service):
    before, after = replicas[:2], replicas[1:]
    service.hosts = [replica.host for replica in before]
    dns = {"servers": [f"127.0.0.1:{service.port}"], "search": [], "max_cache_time": "100ms"}
    proxy = start_proxy(f"http://pods.test:{replicas[0].port}", {"dns": dns}, headless=True)
    assert shares(proxy, 6) == evenly(before, 3)

    service.hosts = [replica.host for replica in after]
    wait_until(lambda: is_in(proxy, after[-1].address, "closed"), "the new endpoint")
    assert shares(proxy, 6) == evenly(after, 3)
    assert proxy.metric("fuseline_endpoint_state", endpoint=before[0].address) == 0

    service.hosts = []
    wait_until(lambda: service.failures, "a failed lookup")
    assert shares(proxy, 6) == evenly(after, 3)
