"""The chart's monitoring objects."""

import json
import re
from textwrap import dedent

import pytest

from tests.support.commands import run
from tests.support.kube.charts import CHART

KINDS = {"podMonitor": "PodMonitor", "rules": "PrometheusRule", "dashboard": "ConfigMap"}
OPERATOR = ["monitoring.coreos.com/v1/PodMonitor", "monitoring.coreos.com/v1/PrometheusRule"]


def render(apis=OPERATOR, **changes):
    """The text of each object, by kind."""
    values = {"monitoring": {part: {"enabled": True} | changes.get(part, {}) for part in KINDS}}
    flags = [f"--api-versions={api}" for api in apis]
    output = run("helm", "template", "test", CHART, "-f", "-", *flags, stdin=json.dumps(values))
    return {
        re.search(r"^kind: (\w+)", text, re.M)[1]: text
        for text in output.split("\n---\n")
        if "/templates/monitoring/" in text
    }


def test_the_operators_kinds_need_the_operator():
    assert set(render()) == set(KINDS.values())
    assert set(render(apis=[])) == {"ConfigMap"}


@pytest.mark.parametrize("part", KINDS)
def test_each_object_has_its_own_switch_and_labels(part):
    assert set(render(**{part: {"enabled": False}})) == set(KINDS.values()) - {KINDS[part]}
    objects = render(**{part: {"labels": {"team": "1"}}})
    assert [kind for kind, text in objects.items() if '\n    team: "1"\n' in text] == [KINDS[part]]


def test_the_pod_monitor_finds_injected_pods_everywhere():
    text = render(podMonitor={"interval": "15s"})["PodMonitor"]
    assert "namespaceSelector:\n    any: true\n" in text
    assert 'matchLabels:\n      fuseline.io/injected: "true"\n' in text
    assert '- port: fuseline-status\n      path: /metrics\n      interval: "15s"' in text


def test_the_rules_arrive_whole_and_link_to_the_runbook(tmp_path):
    text = render(rules={"runbookUrl": "https://docs.example/alerts"})["PrometheusRule"]
    (tmp_path / "rules.yaml").write_text(dedent(text.split("\nspec:\n")[1]))
    run("promtool", "check", "rules", tmp_path / "rules.yaml")
    alerts = re.findall(r"- alert: (\w+)", (CHART / "files/alerts.yaml").read_text())
    links = re.findall(r"runbook_url: (\S+)", text)
    assert links == [f"https://docs.example/alerts#{alert.lower()}" for alert in alerts]
    assert "{{ $labels.upstream }}" in text


def test_the_dashboard_arrives_whole():
    shipped = json.loads(render()["ConfigMap"].split("fuseline.json: |\n")[1])
    assert shipped == json.loads((CHART / "files/dashboard.json").read_text())
