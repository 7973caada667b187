"""A real Prometheus scrapes the real binary, with the rules and the dashboard as shipped."""

import json
import math
import re
from urllib.parse import urlencode

import pytest

from tests.support.http import get_text, post_json
from tests.support.llm.stand_in import StandIn
from tests.support.mcp.json_rpc import RpcHandler, internal_error, post_call
from tests.support.paths import ROOT, on_path
from tests.support.process import Process
from tests.support.proxy import Proxy
from tests.support.servers import Peer
from tests.support.waiting import wait_until

FILES = ROOT / "charts/fuseline/files"
DASHBOARD = json.loads((FILES / "dashboard.json").read_text())
VARIABLES = {"$namespace": "agents", "$upstream": ".*", "$__rate_interval": "1m"}
LISTEN = dict.fromkeys(["proxy", "admin", "status"], "127.0.0.1:0")
MODELS = {
    "broken": {"breaker": {"failure_threshold": 1, "recovery_timeout": "5m"}},
    "silent": {"timeouts": {"request": "50ms"}, "breaker": {"mode": "off"}},
    "limited": {"rate_limit": {"requests": 1, "per": "1h"}, "fallback": [{"respond": "Later."}]},
}


def chat(proxy, model, upstream="up"):
    request = {"model": model, "stream": True, "messages": []}
    return post_json(f"{proxy.url_of(upstream)}/v1/chat/completions", request).status


class Search(RpcHandler):
    """An MCP server that cannot list its tools, and whose `lookup` has lost its database."""

    def outcome(self, call):
        if call["method"] != "tools/call":
            return internal_error()
        return {"result": {"content": [], "isError": call["params"]["name"] == "lookup"}}


def mcp(proxy, method, upstream="up", **params):
    post_call(proxy.url_of(upstream), method, params)


def fill(query):
    for name, value in VARIABLES.items():
        query = query.replace(name, value)
    return query


class Prometheus(Process):
    def __init__(self, folder, proxy, rules=FILES / "alerts.yaml"):
        target = f"127.0.0.1:{proxy.port_of('status')}"
        targets = [{"targets": [target], "labels": {"namespace": "agents"}}]
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(rules)],
            "scrape_configs": [{"job_name": "fuseline", "static_configs": targets}],
        }
        (folder / "prometheus.yaml").write_text(json.dumps(config))
        super().__init__(
            on_path("prometheus"),
            f"--config.file={folder / 'prometheus.yaml'}",
            f"--storage.tsdb.path={folder / 'data'}",
            "--web.listen-address=127.0.0.1:0",
            "--log.format=json",
        )

    def get(self, path, **parameters):
        self.wait_for(msg="Server is ready to receive web requests.")
        address = self.wait_for(msg="Listening on")["address"]
        return json.loads(get_text(f"http://{address}/api/v1/{path}?{urlencode(parameters)}"))[
            "data"
        ]

    def has_data(self, query):
        """A quantile of no calls is NaN, which Grafana draws as nothing."""
        result = self.get("query", query=query)["result"]
        return any(math.isfinite(float(sample["value"][1])) for sample in result)

    def firing(self, name):
        alerts = self.get("alerts")["alerts"]
        return [a for a in alerts if (a["labels"]["alertname"], a["state"]) == (name, "firing")]


def without_redis(proxy, nowhere):
    shared = {"redis": f"redis://{nowhere}", "breaker": {"failure_threshold": 1}}
    proxy.reload(shared=shared)
    proxy.wait_for_circuit("shared/redis", state="OPEN")


@pytest.fixture
def running(tmp_path, cleanup, nowhere):
    provider = cleanup.enter_context(StandIn())
    search = cleanup.enter_context(Peer(Search))
    up = {"url": provider.url, "models": MODELS}
    # More tries than the budget allows, so that some are made and some denied.
    retry = {"attempts": 3, "backoff": "1ms"}
    gone = {"url": f"http://{nowhere}", "retry": retry, "breaker": {"mode": "off"}}
    upstreams = {"up": up, "gone": gone, "search": {"url": search.url}}
    proxy = cleanup.enter_context(Proxy(tmp_path, up, {"listen": LISTEN, "upstreams": upstreams}))
    return proxy, cleanup.enter_context(Prometheus(tmp_path, proxy))


@pytest.fixture
def hurried(tmp_path, cleanup):
    """Starts a sidecar for `Search`, under the shipped rules with their minutes cut to seconds."""

    def shorten(span):
        seconds = int(span["number"]) * {"m": 1, "h": 60}[span["unit"]]
        return f"{span['before']}{seconds}s"

    spans = r"(?P<before>\[|offset |for: )(?P<number>\d+)(?P<unit>[mh])\b"
    rules = tmp_path / "alerts.yaml"
    rules.write_text(re.sub(spans, shorten, (FILES / "alerts.yaml").read_text()))

    search = cleanup.enter_context(Peer(Search))

    def start(**settings):
        up = {"url": search.url, **settings}
        proxy = cleanup.enter_context(Proxy(tmp_path, up, {"listen": LISTEN}))
        prometheus = cleanup.enter_context(Prometheus(tmp_path, proxy, rules))
        wait_until(lambda: prometheus.has_data("fuseline_build_info"), "a scrape")
        return proxy, prometheus

    return start


def test_an_open_circuit_fires_the_alert_and_fills_the_dashboard(running, nowhere):
    proxy, prometheus = running
    assert chat(proxy, "healthy") == 200
    wait_until(lambda: prometheus.has_data('fuseline_requests_total{model="healthy"}'), "a scrape")
    assert prometheus.get("alerts")["alerts"] == []

    assert chat(proxy, "broken") == 500
    proxy.wait_for_circuit("up/model/broken", state="OPEN")
    [alert] = wait_until(lambda: prometheus.firing("FuselineCircuitOpen"), "the alert")
    assert alert["labels"] == {
        "alertname": "FuselineCircuitOpen",
        "namespace": "agents",
        "upstream": "up",
        "severity": "warning",
    }
    assert alert["annotations"]["summary"] == "A circuit of up is open"
    assert "in 1 pod(s)" in alert["annotations"]["description"]

    # An outage is timed only when it ends, so this circuit opens and closes.
    breaker = {"failure_threshold": 1, "recovery_timeout": "10ms"}
    proxy.reconfigure(models=MODELS | {"slow": {"timeouts": {"idle": "10ms"}, "breaker": breaker}})
    chat(proxy, "slow")
    proxy.wait_for_circuit("up/model/slow", state="HALF_OPEN")
    proxy.reconfigure(models=MODELS | {"slow": {"breaker": breaker}})
    assert chat(proxy, "slow") == 200
    proxy.wait_for_circuit("up/model/slow", state="CLOSED")

    without_redis(proxy, nowhere)

    empty = {
        (panel["title"], fill(target["expr"]))
        for panel in DASHBOARD["panels"]
        for target in panel["targets"]
    }
    assert len(empty) >= len(DASHBOARD["panels"]) > 0

    def all_have_data():
        # A rate needs calls between two scrapes.
        for model in ["healthy", "broken", "silent", "limited"]:
            chat(proxy, model)
        chat(proxy, "healthy", "gone")
        mcp(proxy, "tools/call", "search", name="lookup")
        mcp(proxy, "tools/list", "search")
        empty.difference_update([each for each in empty if prometheus.has_data(each[1])])
        return not empty

    try:
        wait_until(all_have_data, "the dashboard's queries")
    except AssertionError as error:
        error.add_note(f"without data: {sorted(empty)}")
        raise

    variables = [each for each in DASHBOARD["templating"]["list"] if each["type"] == "query"]
    expected = {"namespace": ["agents"], "upstream": ["gone", "search", "shared/redis", "up"]}
    assert [variable["name"] for variable in variables] == list(expected)
    for variable in variables:
        selector, label = variable["query"].removeprefix("label_values(")[:-1].rsplit(", ", 1)
        values = prometheus.get(f"label/{label}/values", **{"match[]": fill(selector)})
        assert values == expected[variable["name"]]

    [group] = prometheus.get("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}


def test_an_absent_redis_fires_only_its_own_alert_and_is_not_shown_as_calls(running, nowhere):
    proxy, prometheus = running
    without_redis(proxy, nowhere)
    [alert] = wait_until(lambda: prometheus.firing("FuselineRedisFallback"), "the alert")
    assert alert["annotations"]["description"].startswith("1 pod(s)")
    assert len(prometheus.get("alerts")["alerts"]) == 1

    operations = 'rate(fuseline_requests_total{upstream="shared/redis"}[1m])'
    wait_until(lambda: prometheus.has_data(operations), "a second scrape")
    showing = {
        panel["title"]
        for panel in DASHBOARD["panels"]
        for target in panel["targets"]
        if "$upstream" in target["expr"]
        and prometheus.has_data(fill(target["expr"].replace("$upstream", "shared/redis")))
    }
    assert showing == {
        "Open circuits",
        "Half-open circuits",
        "Pods with the circuit not closed",
        "Openings a minute",
    }


@pytest.mark.parametrize("counted", [False, True], ids=["by default", "count_tool_errors"])
def test_three_errors_from_a_dead_tool_fire_its_alert(hurried, counted):
    proxy, prometheus = hurried(breaker={"count_tool_errors": counted})
    for _ in range(3):
        mcp(proxy, "tools/call", name="weather")
        mcp(proxy, "tools/call", name="lookup")

    # The alert waits for most of one `wait_until`.
    waited = 'tool:fuseline_tool_errors:since_success{tool="lookup"} offset 8s == 3'
    wait_until(lambda: prometheus.has_data(waited), "half of the wait")
    [alert] = wait_until(lambda: prometheus.firing("FuselineToolReturnsOnlyErrors"), "the alert")
    assert alert["annotations"]["summary"] == "A tool of up returns only errors"
    assert alert["annotations"]["description"].startswith("1 tool(s)")
    assert len(prometheus.get("alerts")["alerts"]) == 1


def test_a_route_that_stays_open_fires_only_its_own_alert(hurried):
    proxy, prometheus = hurried()
    for _ in range(5):
        mcp(proxy, "tools/list")
    [alert] = wait_until(lambda: prometheus.firing("FuselineRouteOpen"), "the alert")
    assert alert["annotations"]["summary"] == "A route of up stays open"
    assert len(prometheus.get("alerts")["alerts"]) == 1
    assert prometheus.has_data('fuseline_route_state{route="tools/list", state="open"} == 1')


def test_an_upstream_that_stays_unreachable_is_critical_though_it_opens_once(hurried, nowhere):
    proxy, prometheus = hurried(url=f"http://{nowhere}")

    def fires():
        mcp(proxy, "tools/call", name="weather")
        return prometheus.firing("FuselineUpstreamUnreachable")

    [alert] = wait_until(fires, "the alert")
    assert alert["labels"]["severity"] == "critical"
    assert alert["annotations"]["summary"] == "up cannot be reached"
    assert proxy.metric("fuseline_circuit_breaker_open_total") == 1
