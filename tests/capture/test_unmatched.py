"""Captured connections that belong to no upstream."""

import socket
import ssl

import pytest

from tests.support.capture.network import HOSTS, OTHER, POD_ADDRESSES
from tests.support.capture.pod import TRANSPARENT_PORT, assert_closed, get, read_line
from tests.support.capture.servers import GREETING

# With upstreams on ports 80 and 443, the sidecar has to look at what is sent there.
UPSTREAMS = {
    "plain": {"url": "http://api.test", "headers": {"x-key": "secret"}},
    "secure": {"url": "https://api.test", "tls": {"intercept": True}},
}

each_family = pytest.mark.parametrize("host", ["other.test", "other6.test"])
unless_denied = pytest.mark.parametrize("unmatched", ["pass", "guard"])


@each_family
@unless_denied
def test_a_tls_host_shows_its_real_certificate(pod, servers, image, host, unmatched):
    servers.https(host)
    pod.start(UPSTREAMS, unmatched=unmatched)

    connection = pod.dial_tls(host)

    real = ssl.PEM_cert_to_DER_cert(image.certificate.read_text())
    assert connection.getpeercert(binary_form=True) == real
    assert get(connection, host).body["address"] == HOSTS[host]


@unless_denied
def test_a_call_goes_to_the_address_that_was_dialled(pod, servers, unmatched):
    servers.http("other.test")
    pod.start(UPSTREAMS, unmatched=unmatched)

    seen = pod.http("unlisted.test", address=OTHER).body

    assert seen == {"address": OTHER, "host": "unlisted.test", "path": "/", "key": None}


def test_by_default_a_host_passes_without_a_circuit(pod, servers):
    servers.http("other.test")
    sidecar = pod.start(UPSTREAMS)

    assert pod.http("other.test").status == 200
    assert set(sidecar.health()["breakers"]) == set(UPSTREAMS)


@each_family
@unless_denied
def test_redis_works(pod, servers, host, unmatched):
    servers.redis(host)
    pod.start(UPSTREAMS, unmatched=unmatched)
    connection, value = pod.dial(host, 6379), bytes(range(256)) * 4096
    bulk = b"$%d\r\n%s\r\n" % (len(value), value)

    # An inline command that begins as an HTTP request does.
    connection.sendall(b"GET key\r\n")
    assert read_line(connection) == b"$-1\r\n"
    connection.sendall(b"*3\r\n$3\r\nSET\r\n$3\r\nkey\r\n" + bulk + b"GET key\r\n")
    with connection.makefile("rb") as replies:
        assert replies.readline() == b"+OK\r\n"
        assert replies.read(len(bulk)) == bulk

    # It was the sidecar that carried this.
    pod.sidecar.kill()
    pod.sidecar = None
    assert_closed(connection)


@unless_denied
@pytest.mark.parametrize(
    ("host", "port"), [("other.test", 25), ("other6.test", 25), ("other.test", 443)]
)
def test_a_server_can_speak_first(pod, servers, host, port, unmatched):
    servers.greeter(host, port)
    pod.start(UPSTREAMS, unmatched=unmatched)
    connection = pod.dial(host, port)

    assert read_line(connection) == GREETING

    connection.sendall(b"QUIT\r\n")
    connection.shutdown(socket.SHUT_WR)
    assert read_line(connection) == b"QUIT\r\n"
    assert connection.recv(1) == b""


def test_guard_gives_each_host_a_circuit(pod, servers):
    servers.http("other6.test")
    defaults = {"breaker": {"failure_threshold": 2}}
    sidecar = pod.start(UPSTREAMS, unmatched="guard", defaults=defaults)
    for _ in range(2):
        assert pod.http("other.test").refusal == (502, "unreachable")
    sidecar.wait_for_circuit("other.test:80", state="OPEN")

    recovered = servers.http("other.test")

    assert pod.http("other.test").refusal == (503, "circuit_open")
    assert recovered.requests == []
    assert pod.http("other6.test").status == 200
    sidecar.wait_for_circuit("other6.test:80", state="CLOSED", success_count=1)


def test_guard_names_a_tls_hosts_circuit_by_its_server_name(pod):
    defaults = {"breaker": {"failure_threshold": 1}}
    sidecar = pod.start(UPSTREAMS, unmatched="guard", defaults=defaults)

    with pytest.raises((ConnectionError, ssl.SSLEOFError)):
        pod.https("other.test")

    sidecar.wait_for_circuit("other.test:443", state="OPEN", last_failure_reason="connect")


def test_guard_keeps_a_bounded_number_of_circuits(pod, servers):
    servers.http("other.test")
    sidecar = pod.start(UPSTREAMS, unmatched="guard", limits={"max_guarded_hosts": 3})

    for number in range(10):
        assert pod.http(f"host{number}.test", address=OTHER).status == 200

    assert len(set(sidecar.health()["breakers"]) - set(UPSTREAMS)) == 3


def test_deny_lets_only_upstreams_through(pod, servers):
    servers.http("api.test")
    servers.https("api.test")
    plain, secure = servers.http("other.test"), servers.https("other.test")
    servers.greeter("other.test", 25)
    pod.start(UPSTREAMS, unmatched="deny")

    assert pod.http("other.test").refusal == (403, "denied")
    with pytest.raises((ConnectionError, ssl.SSLEOFError)):
        pod.https("other.test")
    assert_closed(pod.dial("other.test", 25))

    assert plain.requests == secure.requests == []
    assert pod.http("api.test").status == pod.https("api.test").status == 200


@pytest.mark.parametrize("address", ["127.0.0.1", "::1", *POD_ADDRESSES])
def test_a_direct_connection_to_the_transparent_port_is_refused(pod, servers, address):
    servers.http("api.test")
    pod.start(UPSTREAMS)

    with pytest.raises(ConnectionError):
        pod.http("api.test", address=address, port=TRANSPARENT_PORT)

    assert pod.http("api.test").status == 200
