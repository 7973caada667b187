"""Renders manifests/ from the charts. Usage: manifests.py [FOLDER]"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HEADER = "# Generated from charts/ by `make manifests`.\n"
# The oldest version that gets a native sidecar.
CLUSTER = (
    "--kube-version=1.29.0",
    "--api-versions=monitoring.coreos.com/v1/PodMonitor,monitoring.coreos.com/v1/PrometheusRule",
)
# The namespace is the user's to choose, and Helm does not manage these objects.
HELM_ONLY = re.compile(
    r"^(# Source: .*|  namespace: .*| +(helm\.sh/chart|app\.kubernetes\.io/managed-by): .*)\n", re.M
)
KUSTOMIZATION = """\
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - configmap.yaml
  - agent.yaml
  # These two need the Prometheus Operator.
  - podmonitor.yaml
  - alerts.yaml
"""


def helm(*arguments: str | Path) -> str:
    done = subprocess.run(["helm", *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def render(release: str, chart: Path, template: str) -> str:
    text = helm("template", release, chart, *CLUSTER, "--show-only", f"templates/{template}")
    return HELM_ONLY.sub("", text).removeprefix("---\n").strip() + "\n"


def generate() -> dict[str, str]:
    with tempfile.TemporaryDirectory() as scratch:
        # A copy, because fetching the example's dependency writes into it.
        charts = Path(shutil.copytree(ROOT / "charts", Path(scratch, "charts")))
        agent, fuseline = charts / "example-agent", charts / "fuseline"
        helm("dependency", "update", "--skip-refresh", agent)
        return {
            "kustomization.yaml": KUSTOMIZATION,
            "configmap.yaml": render("agent", agent, "fuseline.yaml"),
            "agent.yaml": render("agent", agent, "deployment.yaml"),
            "podmonitor.yaml": render("fuseline", fuseline, "monitoring/podmonitor.yaml"),
            "alerts.yaml": render("fuseline", fuseline, "monitoring/prometheusrule.yaml"),
        }


def main() -> None:
    folder = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "manifests"
    folder.mkdir(exist_ok=True)
    for name, text in generate().items():
        (folder / name).write_text(HEADER + text)


if __name__ == "__main__":
    main()
