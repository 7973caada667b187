"""An API server that the caller has named, and the chart's release on it."""

import json
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tests.support.commands import Argument, CommandError, run
from tests.support.documents import Json
from tests.support.kube.charts import CHART, containers, new_pod, one, parse
from tests.support.kube.containers import Injector
from tests.support.waiting import wait_until

OPT_IN = {"fuseline.io/inject": "true"}
INJECTOR_PORT = 8443


def is_injected(pod: Json) -> bool:
    return any(container["name"] == "fuseline" for container in containers(pod["spec"]))


def succeeds(action: Callable[[], object]) -> bool:
    try:
        action()
    except CommandError:
        return False
    return True


class Cluster:
    def __init__(self, kubeconfig: Path) -> None:
        self.kubeconfig = kubeconfig

    def kubectl(self, *arguments: Argument, stdin: str = "") -> str:
        return run("kubectl", f"--kubeconfig={self.kubeconfig}", *arguments, stdin=stdin)

    def get(self, namespace: str, *what: str) -> Any:
        return json.loads(self.kubectl("get", "-n", namespace, *what, "-ojson"))

    def create(self, namespace: str, item: Json, *flags: Argument) -> Any:
        arguments = ["create", "-n", namespace, "-f-", "-ojson", *flags]
        return json.loads(self.kubectl(*arguments, stdin=json.dumps(item)))

    def apply(self, namespace: str, item: Json) -> None:
        self.kubectl("apply", "-n", namespace, "-f-", stdin=json.dumps(item))

    def admit(self, namespace: str, labels: Mapping[str, str] | None = None) -> Any:
        """The pod as it would be stored."""
        # A full cluster fills in the account, which the watch's token needs.
        pod = new_pod(labels, serviceAccountName="default")
        return self.create(namespace, pod, "--dry-run=server")

    def new_namespace(self, cleanup: ExitStack, labels: Mapping[str, str] | None = None) -> str:
        name = f"fuseline-test-{uuid.uuid4().hex[:8]}"
        metadata = {"name": name, "labels": labels or {}}
        self.create(name, {"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
        cleanup.callback(self.kubectl, "delete", "namespace", name, "--wait=false")
        return name

    def config_text(self, namespace: str) -> Any:
        return self.get(namespace, "configmap/fuseline")["data"]["fuseline.yaml"]

    def patch_config(self, namespace: str, config: Json) -> None:
        patch = json.dumps({"data": {"fuseline.yaml": json.dumps(config)}})
        self.kubectl("patch", "-n", namespace, "configmap/fuseline", "--patch", patch)


class Release:
    """The chart in a new namespace, with the real injector on its Service's address."""

    def __init__(
        self,
        cluster: Cluster,
        cleanup: ExitStack,
        folder: Path,
        helm: str = "helm",
        values: Json | None = None,
    ) -> None:
        self._cluster, self._helm = cluster, helm
        self.namespace = cluster.new_namespace(cleanup)
        # Port 443 would need root.
        self._values = {"injector": {"servicePort": INJECTOR_PORT}, **(values or {})}
        cleanup.callback(self.helm, "uninstall", "fuseline", "--ignore-not-found")
        self.notes = self.helm("install", "fuseline", CHART, "-f-", stdin=json.dumps(self._values))
        objects = self.objects()
        address = f"{one(objects, 'Service')['spec']['clusterIP']}:{INJECTOR_PORT}"
        self.injector = Injector(objects, folder / "injector", address)
        cleanup.callback(self.injector.kill)
        wait_until(self.injects, "the API server to take up the webhook")

    def helm(self, *arguments: Argument, stdin: str = "") -> str:
        where = [f"--kubeconfig={self._cluster.kubeconfig}", f"--namespace={self.namespace}"]
        return run(self._helm, *where, *arguments, stdin=stdin)

    def upgrade(self, *flags: Argument) -> None:
        self.helm("upgrade", "fuseline", CHART, "-f-", *flags, stdin=json.dumps(self._values))

    def manifest(self) -> str:
        return self.helm("get", "manifest", "fuseline")

    def objects(self, manifest: str | None = None) -> list[Json]:
        """The release's objects, as the cluster has them now."""
        arguments = ["get", "-f-", "-oyaml", "--ignore-not-found"]
        found = parse(self._cluster.kubectl(*arguments, stdin=manifest or self.manifest()))
        return found[0].get("items", found) if found else []

    def injects(self) -> bool:
        return is_injected(self._cluster.admit(self.namespace, OPT_IN))
