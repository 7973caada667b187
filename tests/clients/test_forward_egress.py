"""Calls that leave through another proxy: a corporate one, or Envoy."""

import json

import openai
import pytest

from support.envoy import Envoy
from support.forwarding import AT_ONCE
from support.llm_clients import OpenAiChat
from support.llm_formats import TEXT

PASSWORD, IN_URL = "s3cret@word", "s3cret%40word"


@pytest.fixture
def corporate(net):
    return net.corporate_proxy(f"pod:{PASSWORD}")


def through(corporate, password=IN_URL, **settings):
    return {"proxy": f"http://pod:{password}@corp.test:{corporate.port}", **settings}


def lines(server):
    return [request["line"] for request in server.requests]


def assert_no_credentials(sidecar, corporate, *others):
    shown = json.dumps([sidecar.health(), *others])
    sidecar.kill()
    for secret in ["s3cret", corporate.authorization.split()[1]]:
        assert secret not in shown + sidecar.output()


def test_plain_calls_leave_in_absolute_form(net, corporate):
    site, stranger = net.site(), net.site()
    sidecar = net.sidecar({"up": {"url": site.url()}}, egress=through(corporate))

    for url in [sidecar.url + "/by-name", site.url() + "/by-host", stranger.url() + "/unmatched"]:
        assert sidecar.curl(url, "--data", "sent").body == "sent"

    assert lines(corporate) == [
        f"POST {site.url()}/by-name",
        f"POST {site.url()}/by-host",
        f"POST {stranger.url()}/unmatched",
    ]
    assert_no_credentials(sidecar, corporate, site.requests, stranger.requests)


@pytest.mark.parametrize("way", ["by-name", "intercepted", "opaque", "unmatched"])
def test_https_calls_leave_in_a_tunnel(net, corporate, way):
    site = net.site(tls=True)
    describe = net.intercepted if way == "intercepted" else net.verified
    upstream = describe(site.url("other.test" if way == "unmatched" else "api.test"))
    sidecar = net.sidecar({"up": upstream}, egress=through(corporate))
    trust = sidecar.bundle if way == "intercepted" else net.public_ca.file

    answer = sidecar.curl(sidecar.url if way == "by-name" else site.url(), trust=trust)

    assert answer.status == 200
    assert lines(corporate) == [f"CONNECT api.test:{site.port}"]
    assert lines(site) == ["GET /"]
    assert_no_credentials(sidecar, corporate, site.requests)


@pytest.mark.parametrize("fault", ["wrong-password", "unreachable"])
def test_a_failing_egress_proxy_is_neither_bypassed_nor_quoted(net, corporate, fault):
    site = net.site(tls=True)
    egress = through(corporate, password="s3cret-of-last-year")
    if fault == "unreachable":
        egress = {"proxy": f"http://pod:{IN_URL}@corp.test:{net.dead_port()}"}
    sidecar = net.sidecar({"up": net.intercepted(site.url())}, egress=egress)

    answer = sidecar.curl(site.url())

    assert answer.status == 502
    sidecar.wait_for_circuit("up", failure_count=1)
    assert site.requests == []
    assert_no_credentials(sidecar, corporate, answer.headers, answer.body)


@pytest.mark.parametrize(
    ("entry", "direct"),
    [
        ("other.test", {"other.test", "www.other.test"}),
        (".test", {"other.test", "www.other.test", "another.test"}),
        ("127.0.0.0/8", {"127.0.0.1"}),
        ("*", {"other.test", "www.other.test", "another.test", "127.0.0.1"}),
    ],
    ids=["host", "domain", "cidr", "all"],
)
def test_no_proxy_hosts_are_called_directly(net, corporate, entry, direct):
    site, hosts = net.site(), ["other.test", "www.other.test", "another.test", "127.0.0.1"]
    egress = through(corporate, no_proxy=[entry])
    sidecar = net.sidecar({"up": {"url": site.url("other.test")}}, egress=egress)

    assert [sidecar.curl(site.url(host)).status for host in hosts] == [200] * 4

    assert lines(corporate) == [f"GET {site.url(host)}/" for host in hosts if host not in direct]
    assert_no_credentials(sidecar, corporate, site.requests)


def test_the_sidecars_own_proxy_variables_are_ignored(net, corporate, monkeypatch):
    """In a pod they may well point at the sidecar itself."""
    site = net.site()
    with monkeypatch.context() as patch:
        patch.delenv("NO_PROXY")
        for name in ["HTTP_PROXY", "http_proxy", "ALL_PROXY"]:
            patch.setenv(name, corporate.url("127.0.0.1"))
        sidecar = net.sidecar({"up": {"url": site.url()}})

    assert sidecar.curl(site.url()).status == 200
    assert corporate.requests == []


def start_envoy(net, plain, tunnel):
    envoy = Envoy(net.folder, plain, tunnel)
    net.cleanup.callback(envoy.kill)
    return envoy, f"http://127.0.0.1:{envoy.wait_for_port()}"


@pytest.mark.parametrize("role", ["mesh", "egress-http", "egress-https"])
def test_app_then_fuseline_then_envoy_then_upstream(net, role):
    provider = net.provider()
    secure = net.behind_tls(provider.url)
    envoy, envoy_url = start_envoy(net, provider.server_port, secure.port)
    url = secure.url() if role == "egress-https" else f"http://api.test:{provider.server_port}"
    upstream = net.intercepted(url) if role == "egress-https" else {"url": url}
    sections = {"egress": {"proxy": envoy_url}}
    if role == "mesh":
        upstream, sections = {"url": envoy_url, "hosts": [url.removeprefix("http://")]}, {}
    sidecar = net.sidecar({"llm": {**upstream, "breaker": AT_ONCE}}, **sections)
    with sidecar.as_proxy():
        client = OpenAiChat(url)

    with pytest.raises(openai.InternalServerError):
        client.ask("broken")
    sidecar.wait_for_circuit("llm/model/broken", state="OPEN")

    with pytest.raises(openai.APIStatusError) as refused:
        client.ask("broken")
    assert refused.value.code == "circuit_open"
    assert "".join(filter(None, client.stream("healthy"))) == TEXT
    assert [request["model"] for request in provider.requests] == ["broken", "healthy"]
    if role == "egress-https":
        assert envoy.requests("tunnel") >= 1
    else:
        assert envoy.requests("plain") == 2


def test_a_trace_crosses_both_proxies(net):
    site = net.site()
    _, envoy_url = start_envoy(net, site.port, net.dead_port())
    sidecar = net.sidecar({"up": {"url": site.url()}}, egress={"proxy": envoy_url})
    parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"

    answer = sidecar.curl(site.url(), "-H", f"traceparent: {parent}")

    assert answer.headers["server"] == "envoy"
    assert [request["traceparent"] for request in site.requests] == [parent]
