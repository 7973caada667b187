"""An API server that the caller has named, and the chart's release on it."""

import json
import uuid

from kube.charts import CHART, CommandError, containers, new_pod, one, parse, run
from kube.containers import Injector
from support.process import wait_until

OPT_IN = {"fuseline.io/inject": "true"}
INJECTOR_PORT = 8443


def is_injected(pod):
    return any(container["name"] == "fuseline" for container in containers(pod["spec"]))


def succeeds(action):
    try:
        action()
    except CommandError:
        return False
    return True


class Cluster:
    def __init__(self, kubeconfig):
        self.kubeconfig = kubeconfig

    def kubectl(self, *arguments, stdin=""):
        return run("kubectl", f"--kubeconfig={self.kubeconfig}", *arguments, stdin=stdin)

    def get(self, namespace, *what):
        return json.loads(self.kubectl("get", "-n", namespace, *what, "-ojson"))

    def create(self, namespace, item, *flags):
        arguments = ["create", "-n", namespace, "-f-", "-ojson", *flags]
        return json.loads(self.kubectl(*arguments, stdin=json.dumps(item)))

    def apply(self, namespace, item):
        self.kubectl("apply", "-n", namespace, "-f-", stdin=json.dumps(item))

    def admit(self, namespace, labels=None):
        """The pod as it would be stored."""
        # A full cluster fills in the account, which the watch's token needs.
        pod = new_pod(labels, serviceAccountName="default")
        return self.create(namespace, pod, "--dry-run=server")

    def new_namespace(self, cleanup, labels=None):
        name = f"fuseline-test-{uuid.uuid4().hex[:8]}"
        metadata = {"name": name, "labels": labels or {}}
        self.create(name, {"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
        cleanup.callback(self.kubectl, "delete", "namespace", name, "--wait=false")
        return name

    def config_text(self, namespace):
        return self.get(namespace, "configmap/fuseline")["data"]["fuseline.yaml"]

    def patch_config(self, namespace, config):
        patch = json.dumps({"data": {"fuseline.yaml": json.dumps(config)}})
        self.kubectl("patch", "-n", namespace, "configmap/fuseline", "--patch", patch)


class Release:
    """The chart in a new namespace, with the real injector on its Service's address."""

    def __init__(self, cluster, cleanup, folder, helm="helm", values=None):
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

    def helm(self, *arguments, stdin=""):
        where = [f"--kubeconfig={self._cluster.kubeconfig}", f"--namespace={self.namespace}"]
        return run(self._helm, *where, *arguments, stdin=stdin)

    def upgrade(self, *flags):
        self.helm("upgrade", "fuseline", CHART, "-f-", *flags, stdin=json.dumps(self._values))

    def manifest(self):
        return self.helm("get", "manifest", "fuseline")

    def objects(self, manifest=None):
        """The release's objects, as the cluster has them now."""
        arguments = ["get", "-f-", "-oyaml", "--ignore-not-found"]
        found = parse(self._cluster.kubectl(*arguments, stdin=manifest or self.manifest()))
        return found[0].get("items", found) if found else []

    def injects(self):
        return is_injected(self._cluster.admit(self.namespace, OPT_IN))
