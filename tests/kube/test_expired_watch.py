"""An API server expires a watch only after minutes, so a fake one does it on demand."""

import json

from tests.support.kube.charts import one, render
from tests.support.kube.containers import Sidecar, mount
from tests.support.kube.servers import FakeApi
from tests.support.waiting import wait_until


def config(upstream):
    return json.dumps({"upstreams": {upstream: {"url": "http://127.0.0.1:9"}}})


def test_the_watch_survives_expiry_and_misses_no_edit(tmp_path, cleanup):
    api = FakeApi(config("listed"))
    cleanup.callback(api.stop)
    (tmp_path / "kubeconfig").write_text(json.dumps(api.kubeconfig()))
    mount(tmp_path / "fuseline-config", {"fuseline.yaml": config("mounted")})
    data = one(render({"sidecar": {"watch": {"enabled": True}}}), "ConfigMap", "fuseline-injector")
    container = json.loads(data["data"]["template.json"].replace("__CONFIG_MAP__", "fuseline"))
    pod = {"spec": {"containers": [container["modes"]["none"]["sidecar"]]}}
    sidecar = Sidecar(pod, tmp_path, "agents", tmp_path / "kubeconfig")
    cleanup.callback(sidecar.kill)

    def wait_for(upstream):
        wait_until(lambda: list(sidecar.health()["breakers"]) == [upstream], upstream)

    def wait_for_watch():
        wait_until(lambda: api.version in dict(api.watches), f"a watch from {api.version}")

    wait_for("listed")
    wait_for_watch()
    for turn in range(2):
        api.store(config(f"missed{turn}"))
        api.expire()
        wait_for(f"missed{turn}")
        wait_for_watch()
        api.edit(config(f"watched{turn}"))
        wait_for(f"watched{turn}")

    assert [version for version, _ in api.watches] == ["1", "2", "4"]
    assert sidecar.metric("fuseline_config_watch_healthy") == 1
    # Expiry is routine: the watch never counted as broken, so it never recovered either.
    assert not sidecar.records(message="cannot watch the ConfigMap")
    assert len(sidecar.records(message="watching the ConfigMap")) == 1
