"""Installing, upgrading and removing the release."""

import pytest

from tests.support.commands import CommandError
from tests.support.kube.charts import HELMS, one, sidecar_of
from tests.support.kube.cluster import OPT_IN, Release, is_injected, succeeds
from tests.support.kube.containers import files_of
from tests.support.waiting import wait_until

EDIT = {"upstreams": {"live": {"url": "http://live"}}}


def secret(release):
    return files_of(one(release.objects(), "Secret"))


@pytest.mark.parametrize("helm", HELMS)
def test_install_upgrade_rotate_and_uninstall(cluster, cleanup, tmp_path, helm):
    other = cluster.new_namespace(cleanup)
    release = Release(cluster, cleanup, tmp_path, helm, {"namespaces": [other]})
    assert f"kubectl label namespace {other}" in release.notes
    assert "upstreams" in cluster.config_text(other)
    first = secret(release)

    release.upgrade("--set=image.tag=next")
    assert secret(release) == first
    release.injector.remount(release.objects())
    wait_until(
        lambda: sidecar_of(cluster.admit(other, OPT_IN))["image"] == "fuseline:next",
        "the upgraded sidecar",
    )

    release.upgrade("--set=injector.certificate.generation=2")
    second = secret(release)
    assert second["tls.crt"] != first["tls.crt"]
    assert release.injector.certificate() == first["tls.crt"]
    assert release.injects(), "the old certificate is trusted until the kubelet replaces it"
    release.injector.remount(release.objects())
    wait_until(lambda: release.injector.certificate() == second["tls.crt"], "the new certificate")
    assert release.injects()

    manifest = release.manifest()
    release.helm("uninstall", "fuseline")
    assert release.objects(manifest) == []
    wait_until(lambda: not release.injects(), "the webhook to be dropped")


def test_helm_3_undoes_a_live_edit(cluster, cleanup, tmp_path):
    release = Release(cluster, cleanup, tmp_path, "helm3")
    before = cluster.config_text(release.namespace)
    cluster.patch_config(release.namespace, EDIT)
    release.upgrade()
    assert cluster.config_text(release.namespace) == before


def test_helm_4_stops_at_a_live_edit_unless_forced(cluster, cleanup, tmp_path):
    release = Release(cluster, cleanup, tmp_path)
    before = cluster.config_text(release.namespace)
    cluster.patch_config(release.namespace, EDIT)
    with pytest.raises(CommandError, match="conflict"):
        release.upgrade()
    assert "live" in cluster.config_text(release.namespace)
    release.upgrade("--force-conflicts")
    assert cluster.config_text(release.namespace) == before


def test_a_dead_injector_stops_only_pods_that_opted_in(cluster, cleanup, tmp_path):
    release = Release(cluster, cleanup, tmp_path)
    release.injector.kill()
    with pytest.raises(CommandError, match="failed calling webhook"):
        release.injects()
    assert not is_injected(cluster.admit(release.namespace))

    release.upgrade("--set=injector.failurePolicy=Ignore", "--set=config.upstreams.a.url=http://a")
    wait_until(lambda: succeeds(release.injects), "the new policy")
    assert not release.injects()
