"""Unmodified SDKs call an HTTPS upstream by its host name, and get its circuits."""

import itertools

import pytest

from tests.support.llm.formats import TEXT
from tests.support.mcp.clients import McpClient, Outcome, Setup

each_family = pytest.mark.parametrize("host", ["api.test", "api6.test"])


def intercepted(url):
    return {"up": {"url": url, "tls": {"intercept": True}, "breaker": {"failure_threshold": 2}}}


def start_chat_app(pod, url):
    app, ids = pod.start_app("drivers.chat_app", url), itertools.count()

    def chat(model, stream=False):
        call = next(ids)
        app.send(id=call, model=model, stream=stream)
        return Outcome(app.wait_for(done=call))

    return chat


@each_family
def test_a_models_circuit_opens_for_openai(pod, servers, host):
    provider = servers.https(host)
    sidecar = pod.start(intercepted(f"https://{host}"))
    chat = start_chat_app(pod, f"https://{host}/v1")
    assert chat("healthy").result == TEXT

    assert [chat("broken").error["status"] for _ in range(2)] == [500, 500]
    sidecar.wait_for_circuit("up/model/broken", state="OPEN")

    assert chat("broken").error == {"status": 503, "reason": "circuit_open"}
    assert chat("healthy", stream=True).result == TEXT
    models = [request["model"] for request in provider.requests]
    assert models == ["healthy", "broken", "broken", "healthy"]
    assert sidecar.health()["open_circuits"] == ["up/model/broken"]


@pytest.mark.parametrize(("host", "transport"), [("api.test", "stream"), ("api6.test", "2026")])
def test_a_tools_circuit_opens_for_mcp(pod, servers, host, transport):
    url = f"https://{host}/mcp"
    sidecar = pod.start(intercepted(url))
    client = McpClient(pod.start_app("drivers.py2"), Setup("py2", transport), url)
    server = servers.mcp(host)
    client.connect()

    for _ in range(2):
        assert client.call("broken").error["message"].endswith("is away")
    sidecar.wait_for_circuit("up/tool/broken", state="OPEN")

    refusal = client.call("broken").error["data"]
    assert (refusal["reason"], refusal["tool_id"]) == ("circuit_open", "broken")
    client.assert_usable()
    server.wait_for(ran="echo")
    assert len(server.records(ran="broken")) == 2
    assert sidecar.health()["open_circuits"] == ["up/tool/broken"]
    client.close()


def test_a_running_apps_trust_survives_a_sidecar_restart(pod, servers):
    servers.https("api.test")
    pod.start(intercepted("https://api.test"))
    chat = start_chat_app(pod, "https://api.test/v1")
    assert chat("healthy").result == TEXT
    bundle = pod.bundle.read_text()

    pod.sidecar.kill()
    restarted = pod.start_sidecar()

    assert chat("healthy").result == TEXT
    restarted.wait_for_circuit("up/model/healthy", success_count=1)
    assert pod.bundle.read_text() == bundle
