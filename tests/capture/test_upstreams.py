"""Captured calls that belong to an upstream: plain, intercepted and opaque."""

import ssl

import pytest

from tests.support.capture.network import API, HOSTS, OTHER
from tests.support.capture.pod import get
from tests.support.commands import CommandError
from tests.support.waiting import wait_until

KEY = {"headers": {"x-key": "secret"}}
INTERCEPTED = {"url": "https://api.test", "tls": {"intercept": True}}

each_family = pytest.mark.parametrize("host", ["api.test", "api6.test"])


@each_family
def test_plain_http_is_matched_by_host_and_keeps_its_path(pod, servers, host):
    servers.http(host, 8080)
    sidecar = pod.start({"up": {"url": f"http://{host}:8080/v1", **KEY}})

    seen = pod.http(host, 8080, "/v1/a?b=c").body

    assert (seen["address"], seen["host"]) == (HOSTS[host], f"{host}:8080")
    assert (seen["path"], seen["key"]) == ("/v1/a?b=c", "secret")
    sidecar.wait_for_circuit("up", success_count=1)


def test_an_alias_gets_the_upstreams_host(pod, servers):
    servers.http("api.test", 8080)
    pod.start({"up": {"url": "http://api.test:8080", "hosts": ["other.test"], **KEY}})

    seen = pod.http("other.test").body

    assert (seen["address"], seen["host"], seen["key"]) == (API, "api.test:8080", "secret")


@pytest.mark.parametrize(
    ("unmatched", "second"),
    # A connection that passes is untouched from its first request on, and gets no credentials.
    [("guard", (API, "secret")), ("pass", (OTHER, None))],
)
def test_a_connection_that_changes_its_host(pod, servers, unmatched, second):
    servers.http("api.test")
    other = servers.http("other.test")
    pod.start({"up": {"url": "http://api.test", **KEY}}, unmatched=unmatched)
    connection = pod.dial("other.test", 80)

    seen = [get(connection, host).body for host in ("other.test", "api.test", "other.test")]

    routes = [(call["address"], call["key"]) for call in seen]
    assert routes == [(OTHER, None), second, (OTHER, None)]
    assert len(other.requests) == routes.count((OTHER, None))


@pytest.mark.parametrize(
    ("scheme", "settings", "key"),
    [("http", KEY, "secret"), ("https", {**INTERCEPTED, **KEY}, "secret"), ("https", {}, None)],
    ids=["plain", "intercepted", "opaque"],
)
def test_claiming_an_upstreams_host_reaches_only_the_upstream(pod, servers, scheme, settings, key):
    serve, call = getattr(servers, scheme), getattr(pod, scheme)
    # The decoy's certificate is valid for the upstream's name too, so TLS would not stop it.
    upstream, decoy = serve("api.test"), serve("other.test")
    pod.start({"up": {"url": f"{scheme}://api.test", **settings}})

    seen = call("api.test", address=OTHER).body

    assert (seen["address"], seen["key"]) == (API, key)
    assert (upstream.requests, decoy.requests) == ([seen], [])


def test_a_host_header_cannot_steer_an_intercepted_call(pod, servers):
    servers.https("api.test")
    decoy = servers.https("other.test")
    pod.start({"up": {**INTERCEPTED, **KEY}})

    seen = get(pod.dial_tls("api.test", address=OTHER), "other.test").body

    assert (seen["address"], seen["host"], decoy.requests) == (API, "api.test", [])


@pytest.mark.parametrize("protocol", ["h2", "http/1.1"])
def test_interception_offers_both_protocols_under_the_pods_ca(pod, servers, protocol):
    servers.https("api.test")
    pod.start({"up": INTERCEPTED})

    connection = pod.dial_tls("api.test", trust=pod.ca_dir / "ca.crt", alpn=[protocol])

    assert connection.selected_alpn_protocol() == protocol


def test_the_app_can_read_the_bundle_but_not_the_key(pod, image):
    pod.start({"up": INTERCEPTED})

    bundle = pod.run_as_app("cat", pod.bundle)

    assert bundle == image.roots.read_text() + (pod.ca_dir / "ca.crt").read_text()
    with pytest.raises(CommandError, match="Permission denied"):
        pod.run_as_app("cat", pod.ca_dir / "ca.key")


def test_an_intercepted_upstream_is_still_verified(pod, servers, image):
    impostor = servers.https("api.test", image.self_signed)
    sidecar = pod.start({"up": {**INTERCEPTED, **KEY}})

    assert pod.https("api.test").refusal == (502, "unreachable")

    sidecar.wait_for_circuit("up", last_failure_reason="tls")
    assert impostor.requests == []


@each_family
def test_an_upstream_is_opaque_by_default_and_health_says_so(pod, servers, image, host):
    servers.https(host)
    sidecar = pod.start({"up": {"url": f"https://{host}"}})

    assert pod.https(host, trust=image.roots).status == 200

    wait_until(lambda: sidecar.metric("fuseline_opaque_tunnels_total") == 1, "the tunnel's count")
    entry = sidecar.health()["breakers"]["up"]
    assert entry["opaque_tunnels"] == 1
    assert all(words in entry["note"].lower() for words in ("tools", "models", "not visible"))


def test_an_opaque_upstreams_circuit_opens_on_connection_failures(pod, servers):
    sidecar = pod.start({"up": {"url": "https://api.test", "breaker": {"failure_threshold": 2}}})
    for _ in range(2):
        with pytest.raises((ConnectionError, ssl.SSLEOFError)):
            pod.https("api.test")
    sidecar.wait_for_circuit("up", state="OPEN", last_failure_reason="connect")

    servers.https("api.test")

    with pytest.raises((ConnectionError, ssl.SSLEOFError)):
        pod.https("api.test")
    assert sidecar.metric("fuseline_circuit_breaker_rejected_total") == 1


def test_an_opaque_upstreams_circuit_closes_once_it_is_back(pod, servers):
    breaker = {"failure_threshold": 1, "recovery_timeout": "100ms"}
    sidecar = pod.start({"up": {"url": "https://api.test", "breaker": breaker}})
    with pytest.raises((ConnectionError, ssl.SSLEOFError)):
        pod.https("api.test")
    sidecar.wait_for_circuit("up", state="HALF_OPEN")

    servers.https("api.test")

    assert pod.https("api.test").status == 200
    sidecar.wait_for_circuit("up", state="CLOSED", times_opened=1)
