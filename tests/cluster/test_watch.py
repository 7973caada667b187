"""A running sidecar that follows its ConfigMap, with only the rights that the chart grants."""

import base64
import json
import time
from urllib.parse import urlsplit

import pytest

from tests.support.commands import CommandError
from tests.support.http import fetch
from tests.support.kube.charts import named, new_config_map, new_pod, sidecar_of
from tests.support.kube.cluster import OPT_IN, Cluster, Release
from tests.support.kube.containers import Sidecar, mount
from tests.support.kube.servers import Failing, Relay
from tests.support.servers import Peer
from tests.support.waiting import wait_until

HEALTHY = "fuseline_config_watch_healthy"


class Watching:
    def __init__(self, cluster, cleanup, folder):
        self.cluster, self.folder = cluster, folder
        self.upstream = cleanup.enter_context(Peer(Failing))
        values = {"sidecar": {"watch": {"enabled": True}}, "config": self.config(50)}
        self.namespace = Release(cluster, cleanup, folder, values=values).namespace
        cluster.kubectl("create", "serviceaccount", "agent", "-n", self.namespace)
        pod = new_pod(OPT_IN, serviceAccountName="agent", automountServiceAccountToken=False)
        self.pod = cluster.create(self.namespace, pod)
        self.kubeconfig = self._connect_through_relay(cleanup)
        mount(folder / "fuseline-config", {"fuseline.yaml": cluster.config_text(self.namespace)})
        self.sidecar = Sidecar(self.pod, folder, self.namespace, self.kubeconfig)
        cleanup.callback(self.sidecar.kill)
        self.wait_for_watch(1)

    def _connect_through_relay(self, cleanup):
        """With a token that is bound to the pod, as the kubelet would project it."""
        bound = ["--bound-object-kind=Pod", "--bound-object-name=agent"]
        token = self.cluster.kubectl("create", "token", "agent", "-n", self.namespace, *bound)
        config = json.loads(
            self.cluster.kubectl("config", "view", "--minify", "--flatten", "-ojson")
        )
        server = config["clusters"][0]["cluster"]
        target = urlsplit(server["server"])
        authority = base64.b64decode(server.pop("certificate-authority-data")).decode()
        self.relay = Relay((target.hostname, target.port or 443), authority, self.folder)
        cleanup.callback(self.relay.stop)
        server["server"] = f"https://127.0.0.1:{self.relay.port}"
        server["certificate-authority"] = str(self.relay.certificate)
        config["users"][0]["user"] = {"token": token.strip()}
        file = self.folder / "kubeconfig"
        file.write_text(json.dumps(config))
        return file

    def config(self, threshold):
        breaker = {"failure_threshold": threshold}
        return {"upstreams": {"up": {"url": self.upstream.url, "breaker": breaker}}}

    def patch(self, threshold):
        self.cluster.patch_config(self.namespace, self.config(threshold))

    def patch_and_wait(self, threshold):
        """Returns the seconds between the API's answer and the reload."""
        before = self.sidecar.config_hash()
        self.patch(threshold)
        patched = time.monotonic()
        wait_until(lambda: self.sidecar.config_hash() != before, "the edit")
        return time.monotonic() - patched

    def wait_for_watch(self, healthy):
        try:
            wait_until(lambda: self.sidecar.metric(HEALTHY) == healthy, f"{HEALTHY} {healthy}")
        except AssertionError as error:
            error.add_note(self.sidecar.tail())
            raise

    def cut_off(self):
        self.relay.stop()
        self.wait_for_watch(0)

    def assert_opens_after(self, failures):
        for count in range(1, failures + 1):
            assert fetch(self.sidecar.url).status == 500
            self.sidecar.wait_for_circuit("up", failure_count=count)
        assert fetch(self.sidecar.url).status == 503


@pytest.fixture
def watching(cluster, cleanup, tmp_path):
    return Watching(cluster, cleanup, tmp_path)


def test_a_patched_threshold_is_obeyed_within_a_second(watching):
    assert watching.patch_and_wait(2) < 1
    watching.assert_opens_after(2)


def test_the_token_reaches_only_the_sidecar_and_reads_only_its_config_map(watching):
    spec = watching.pod["spec"]
    token = named(sidecar_of(watching.pod)["volumeMounts"], "fuseline-token")
    assert token["mountPath"] == "/var/run/secrets/kubernetes.io/serviceaccount"
    sources = named(spec["volumes"], "fuseline-token")["projected"]["sources"]
    assert sources[0]["serviceAccountToken"]["path"] == "token"
    assert "volumeMounts" not in named(spec["containers"], "app")

    account = Cluster(watching.kubeconfig)
    assert account.get(watching.namespace, "configmaps", "--field-selector=metadata.name=fuseline")[
        "items"
    ]
    for what in ("configmaps", "configmap/fuseline-injector", "secrets"):
        with pytest.raises(CommandError, match="Forbidden"):
            account.get(watching.namespace, what)
    with pytest.raises(CommandError, match="Forbidden"):
        account.kubectl("delete", "configmap/fuseline", "-n", watching.namespace)


def test_an_edit_during_an_outage_arrives_after_it(watching):
    before = watching.sidecar.config_hash()
    watching.cut_off()
    watching.sidecar.wait_for(message="cannot watch the ConfigMap")
    watching.patch(4)
    watching.sidecar.probe(sidecar_of(watching.pod)["readinessProbe"])
    assert watching.sidecar.config_hash() == before

    watching.relay.start()
    wait_until(lambda: watching.sidecar.config_hash() != before, "the missed edit")
    watching.wait_for_watch(1)
    watching.patch_and_wait(3)
    watching.assert_opens_after(3)


def test_a_quiet_watch_reports_that_it_has_recovered(watching):
    watching.cut_off()
    watching.relay.start()
    watching.wait_for_watch(1)


@pytest.mark.parametrize("outage", [False, True], ids=["connected", "cut off"])
def test_a_stale_mounted_copy_never_rolls_an_edit_back(watching, cleanup, outage):
    watching.patch_and_wait(2)
    edited = watching.sidecar.config_hash()
    if outage:
        watching.cut_off()
    # A sidecar with no watch on the same mount shows when the copy would have been read.
    sidecar_of(watching.pod)["args"].remove("--watch-config-map")
    witness = Sidecar(watching.pod, watching.folder, watching.namespace)
    cleanup.callback(witness.kill)
    for stale in (40, 30):
        seen = witness.config_hash()
        copy = {"fuseline.yaml": json.dumps(watching.config(stale))}
        mount(watching.folder / "fuseline-config", copy)
        wait_until(lambda seen=seen: witness.config_hash() != seen, "the mounted copy")
        assert watching.sidecar.config_hash() == edited
    watching.assert_opens_after(2)


def test_a_deleted_config_map_changes_nothing_and_a_new_one_is_followed(watching):
    before = watching.sidecar.config_hash()
    text = json.dumps(watching.config(2))
    watching.cluster.kubectl("delete", "configmap/fuseline", "-n", watching.namespace)
    wait_until(lambda: watching.sidecar.health()["config"]["error"], "the loss to be reported")
    assert watching.sidecar.config_hash() == before
    watching.cluster.create(watching.namespace, new_config_map(text))
    wait_until(lambda: watching.sidecar.config_hash() != before, "the new ConfigMap")
    watching.assert_opens_after(2)
