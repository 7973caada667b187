"""Calls that leave through another proxy: a corporate one, or Envoy."""

import json

import openai
import pytest

from tests.support.envoy import Envoy, bootstrap, cluster
from tests.support.llm.clients import OpenAiChat
from tests.support.llm.formats import TEXT
from tests.support.proxy import AT_ONCE

PASSWORD, IN_URL = "s3cret@word", "s3cret%40word"


@pytest.fixture
def corporate(net):
    return net.corporate_proxy(f"pod:{PASSWORD}")


def through(corporate, password=IN_URL, **settings):
    return {"proxy": f"http://pod:{password}@corp.test:{corporate.port}", **settings}


def assert_no_credentials(sidecar, corporate, *others):
    shown = json.dumps([sidecar.health(), *others])
    sidecar.kill()
    for secret in ["s3cret", corporate.authorization.split()[1]]:
        assert secret not in shown + sidecar.output()


def test_plain_calls_leave_in_absolute_form(net, corporate):
    site, stranger = net.site(), net.site()
    sidecar = net.sidecar({"up": {"url": site.dns_url()}}, egress=through(corporate))

    for url in [
        sidecar.url + "/by-name",
        site.dns_url() + "/by-host",
        stranger.dns_url() + "/unmatched",
    ]:
        assert sidecar.curl(url, "--data", "sent").body == "sent"

    assert corporate.lines() == [
        f"POST {site.dns_url()}/by-name",
        f"POST {site.dns_url()}/by-host",
        f"POST {stranger.dns_url()}/unmatched",
    ]
    assert_no_credentials(sidecar, corporate, site.requests, stranger.requests)


@pytest.mark.parametrize("way", ["by-name", "intercepted", "opaque", "unmatched"])
def test_https_calls_leave_in_a_tunnel(net, corporate, way):
    site = net.site(tls=True)
    describe = net.intercepted if way == "intercepted" else net.verified
    upstream = describe(site.dns_url("other.test" if way == "unmatched" else "api.test"))
    sidecar = net.sidecar({"up": upstream}, egress=through(corporate))
    trust = sidecar.bundle if way == "intercepted" else net.public_ca.file

    answer = sidecar.curl(sidecar.url if way == "by-name" else site.dns_url(), trust=trust)

    assert answer.status == 200
    assert corporate.lines() == [f"CONNECT api.test:{site.port}"]
    assert site.lines() == ["GET /"]
    assert_no_credentials(sidecar, corporate, site.requests)


@pytest.mark.parametrize("fault", ["wrong-password", "unreachable"])
def test_a_failing_egress_proxy_is_neither_bypassed_nor_quoted(net, corporate, fault):
    site = net.site(tls=True)
    egress = through(corporate, password="s3cret-of-last-year")
    if fault == "unreachable":
        egress = {"proxy": f"http://pod:{IN_URL}@corp.test:{net.dead_port()}"}
    sidecar = net.sidecar({"up": net.intercepted(site.dns_url())}, egress=egress)

    answer = sidecar.curl(site.dns_url())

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
    sidecar = net.sidecar({"up": {"url": site.dns_url("other.test")}}, egress=egress)

    assert [sidecar.curl(site.dns_url(host)).status for host in hosts] == [200] * 4

    assert corporate.lines() == [
        f"GET {site.dns_url(host)}/" for host in hosts if host not in direct
    ]
    assert_no_credentials(sidecar, corporate, site.requests)


def test_the_sidecars_own_proxy_variables_are_ignored(net, corporate, monkeypatch):
    """In a pod they may well point at the sidecar itself."""
    site = net.site()
    with monkeypatch.context() as patch:
        patch.delenv("NO_PROXY")
        for name in ["HTTP_PROXY", "http_proxy", "ALL_PROXY"]:
            patch.setenv(name, corporate.url)
        sidecar = net.sidecar({"up": {"url": site.dns_url()}})

    assert sidecar.curl(site.dns_url()).status == 200
    assert corporate.requests == []


def start_envoy(net, plain, tunnel):
    """It routes plain calls as a mesh does, and CONNECT as an egress gateway does."""
    connect = [{"upgrade_type": "CONNECT", "connect_config": {}}]
    routes = [
        {
            "match": {"connect_matcher": {}},
            "route": {"cluster": "tunnel", "upgrade_configs": connect},
        },
        {"match": {"prefix": "/"}, "route": {"cluster": "plain"}},
    ]
    config = bootstrap(routes, [cluster("plain", plain), cluster("tunnel", tunnel)])
    envoy = net.cleanup.enter_context(Envoy(net.folder, config))
    return envoy, f"http://127.0.0.1:{envoy.port}"


@pytest.mark.parametrize("role", ["mesh", "egress-http", "egress-https"])
def test_app_then_fuseline_then_envoy_then_upstream(net, role):
    provider = net.provider()
    secure = net.behind_tls(provider.url)
    envoy, envoy_url = start_envoy(net, provider.port, secure.port)
    url = secure.dns_url() if role == "egress-https" else f"http://api.test:{provider.port}"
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
    sidecar = net.sidecar({"up": {"url": site.dns_url()}}, egress={"proxy": envoy_url})
    parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"

    answer = sidecar.curl(site.dns_url(), "-H", f"traceparent: {parent}")

    assert answer.headers["server"] == "envoy"
    assert [request["traceparent"] for request in site.requests] == [parent]
