"""The plain manifests are what the charts render, and work as they stand."""

import sys

from tests.support.commands import run
from tests.support.kube.charts import assert_restricted, assert_valid, one, parse
from tests.support.kube.containers import mount
from tests.support.paths import BINARY, ROOT

MANIFESTS = ROOT / "manifests"


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def test_the_manifests_have_not_drifted_from_the_charts(tmp_path):
    run(sys.executable, ROOT / "scripts/manifests.py", tmp_path)
    assert contents(MANIFESTS) == contents(tmp_path), "run `make manifests`"


def test_the_kustomization_builds_a_protected_agent(tmp_path):
    objects = parse(run("kubectl", "kustomize", MANIFESTS))
    assert_valid(objects, "1.29")
    assert not any("namespace" in item["metadata"] for item in objects)
    pod = one(objects, "Deployment")["spec"]["template"]
    assert_restricted(pod["spec"])
    selector = one(objects, "PodMonitor")["spec"]["selector"]["matchLabels"]
    assert selector.items() <= pod["metadata"]["labels"].items()
    assert one(objects, "PrometheusRule")["spec"]["groups"]
    (volume,) = pod["spec"]["volumes"]
    mount(tmp_path, one(objects, "ConfigMap", volume["configMap"]["name"])["data"])
    run(BINARY, "check", tmp_path / "fuseline.yaml")
