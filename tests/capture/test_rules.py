"""What `fuseline redirect` captures. The sidecar denies everything, so a 403 marks a capture."""

import itertools

import pytest

from tests.support.capture.network import API, API6
from tests.support.capture.pod import get, read_line
from tests.support.capture.servers import GREETING
from tests.support.commands import CommandError

HOSTS = ("api.test", "api6.test", "other.test", "other6.test")
PORTS = (80, 8000, 8001)


def places(hosts=HOSTS, ports=PORTS):
    return set(itertools.product(hosts, ports))


@pytest.fixture
def captured(pod, servers):
    for place in places():
        servers.http(*place)
    pod.start(unmatched="deny")

    def captured():
        statuses = {place: pod.http(*place).status for place in places()}
        assert set(statuses.values()) <= {200, 403}
        return {place for place, status in statuses.items() if status == 403}

    return captured


LISTS = {
    "": places(),
    "--include-ports 8000-8001": places(ports=[8000, 8001]),
    "--exclude-ports 80,8001": places(ports=[8000]),
    "--include-cidrs 192.0.2.0/28": places(["api.test"]),
    "--include-cidrs 2001:db8::20/124": places(["other6.test"]),
    f"--exclude-cidrs {API},{API6}": places(["other.test", "other6.test"]),
    f"--include-cidrs {API},{API6} --include-ports 80": places(["api.test", "api6.test"], [80]),
    "--include-ports 8000-8001 --exclude-ports 8001": places(ports=[8000]),
    f"--include-cidrs 192.0.2.0/24 --exclude-cidrs {API}": places(["other.test"]),
}


@pytest.mark.parametrize("flags", LISTS)
def test_the_lists_choose_what_is_captured(pod, captured, flags):
    pod.redirect(*flags.split())

    assert captured() == LISTS[flags]


def test_remove_ends_the_capture_and_leaves_other_tables(pod, captured):
    pod.nft("add", "table", "inet", "neighbour")

    pod.redirect("--remove")
    pod.redirect("--remove")

    assert captured() == set()
    assert pod.nft("list", "tables") == "table inet neighbour\n"


def test_a_second_run_changes_nothing_and_open_connections_live_on(pod, servers):
    servers.https("api.test")
    servers.greeter("other6.test", 25)
    upstream = {"url": "https://api.test", "tls": {"intercept": True}, "headers": {"x-key": "k"}}
    pod.start({"up": upstream})
    ruleset = pod.nft("list", "ruleset")
    intercepted, passed = pod.dial_tls("api.test"), pod.dial("other6.test", 25)
    assert read_line(passed) == GREETING

    pod.redirect()

    assert "table inet fuseline" in ruleset
    assert pod.nft("list", "ruleset") == ruleset
    assert get(intercepted, "api.test").body["key"] == "k"
    passed.sendall(b"still here\n")
    assert read_line(passed) == b"still here\n"
    assert pod.https("api.test").body["key"] == "k"


def test_loopback_is_not_captured(pod):
    sidecar = pod.start(unmatched="deny")
    address, port = sidecar.wait_for(message="listening")["admin"].split(":")

    assert pod.http(address, int(port), "/ready").body["ready"] is True


def test_without_net_admin_it_says_so_and_changes_nothing(pod):
    pod.redirect()
    ruleset = pod.nft("list", "ruleset")

    with pytest.raises(CommandError, match="NET_ADMIN"):
        pod.redirect("--include-ports", "80", capabilities="-all")

    assert pod.nft("list", "ruleset") == ruleset
