"""Unmodified clients that keep their real URLs, and get circuits through their proxy variables."""

import json
import os

import openai
import pytest

from tests.support.commands import run
from tests.support.llm.clients import OpenAiChat
from tests.support.llm.formats import TEXT
from tests.support.mcp.clients import Setup, each_setup
from tests.support.paths import on_path
from tests.support.proxy import AT_ONCE, STAYS_OPEN
from tests.support.waiting import PATIENCE


def test_openai_over_https_opens_one_models_circuit(net):
    provider = net.provider()
    url = net.behind_tls(provider.url).dns_url()
    sidecar = net.sidecar({"llm": net.intercepted(url, breaker=STAYS_OPEN)})
    with sidecar.as_proxy():
        client = OpenAiChat(url)

    for _ in range(5):
        with pytest.raises(openai.InternalServerError):
            client.ask("broken")
    sidecar.wait_for_circuit("llm/model/broken", state="OPEN")

    with pytest.raises(openai.APIStatusError) as refused:
        client.ask("broken")
    assert (refused.value.status_code, refused.value.code) == (503, "circuit_open")
    assert len(provider.requests) == 5
    assert "".join(filter(None, client.stream("healthy"))) == TEXT
    assert sidecar.health()["open_circuits"] == ["llm/model/broken"]


def assert_one_tool_is_cut_off(sidecar, client, server, tag):
    assert client.call("flaky", tag=tag, fail=True).error["message"].endswith("is away")
    sidecar.wait_for_circuit("tools/tool/flaky", state="OPEN")

    error = client.call("flaky", tag=tag, fail=False).error

    assert (error["code"], error["data"]["reason"]) == (-32001, "circuit_open")
    assert client.call("echo", text=tag).text == tag
    server.process.wait_for(echoed=tag)
    assert len(server.process.records(started=tag)) == 1
    assert sidecar.health()["open_circuits"] == ["tools/tool/flaky"]


@pytest.mark.parametrize(
    "setup",
    [Setup("py1", "stream"), Setup("py2", "2026"), Setup("ts2", "stream"), Setup("py1", "2024")],
    ids=lambda setup: f"{setup.sdk}-{setup.transport}",
)
def test_mcp_over_https_opens_one_tools_circuit(net, server, setup, tag):
    # The SDK's server refuses any other name.
    url = net.behind_tls(server.url).dns_url("localhost") + setup.path
    sidecar = net.sidecar({"tools": net.intercepted(url, breaker=AT_ONCE)})

    assert_one_tool_is_cut_off(sidecar, net.mcp_client(sidecar, setup, url), server, tag)


@each_setup("2024", sdks=["py2", "ts1"])
def test_the_2024_transport_works_under_an_alias(net, server, setup, tag):
    """Python sends the absolute form and Node tunnels. Both refuse an endpoint on another host."""
    upstream = {"url": server.url + setup.path, "hosts": ["search.test"], "breaker": AT_ONCE}
    sidecar = net.sidecar({"tools": upstream})
    client = net.mcp_client(sidecar, setup, "http://search.test" + setup.path)

    assert_one_tool_is_cut_off(sidecar, client, server, tag)


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_curl_over_https_opens_one_models_circuit(net, version):
    provider = net.provider()
    url = net.behind_tls(provider.url).dns_url()
    sidecar = net.sidecar({"llm": net.intercepted(url, breaker=AT_ONCE)})

    def ask(model, **fields):
        body = json.dumps({"model": model, "messages": [], **fields})
        options = [f"--http{version}", "-H", "content-type: application/json", "--data", body]
        answer = sidecar.curl(f"{url}/v1/chat/completions", *options)
        assert (answer.exit_code, answer.version) == (0, version)
        return answer

    assert ask("broken").status == 500
    sidecar.wait_for_circuit("llm/model/broken", state="OPEN")

    assert ask("broken").refusal == (503, "circuit_open")
    assert len(provider.requests) == 1
    assert json.loads(ask("healthy").body)["choices"][0]["message"]["content"] == TEXT
    assert ask("healthy", stream=True).body.endswith("data: [DONE]\n\n")


FETCH = """
(async () => {
  for (const url of process.argv.slice(1)) {
    const response = await fetch(url);
    await response.text();
    console.log(response.status, response.headers.get("x-fuseline-reason"));
  }
})();
"""


def fetch(sidecar, *urls):
    env = {**os.environ, **sidecar.app_variables()}
    return run(on_path("node"), "-e", FETCH, *urls, env=env, timeout=PATIENCE).splitlines()


def test_plain_http_in_nodes_tunnel_is_judged_call_by_call(net):
    site = net.site()
    sidecar = net.sidecar({"api": {"url": site.dns_url(), "breaker": AT_ONCE}})

    assert fetch(sidecar, site.dns_url() + "/fine", site.dns_url() + "/fail") == [
        "200 null",
        "500 null",
    ]
    sidecar.wait_for_circuit("api", state="OPEN")

    assert fetch(sidecar, site.dns_url() + "/fine") == ["503 circuit_open"]
    assert [request["line"] for request in site.requests] == ["GET /fine", "GET /fail"]


def test_node_can_tunnel_a_call_by_name(net):
    site = net.site()
    sidecar = net.sidecar({"up": {"url": site.dns_url() + "/v1"}}, unmatched="deny")

    assert fetch(sidecar, sidecar.url + "/items") == ["200 null"]
    assert [request["line"] for request in site.requests] == ["GET /v1/items"]


def test_openai_can_send_a_call_by_name_through_http_proxy(net):
    sidecar = net.sidecar({"up": {"url": net.provider().url}}, unmatched="deny")
    with sidecar.as_proxy():
        client = OpenAiChat(sidecar.url)

    assert client.ask("healthy") == TEXT
    sidecar.wait_for_circuit("up/model/healthy", success_count=1)
