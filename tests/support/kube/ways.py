"""The two ways in which a pod gets its sidecar, behind one interface."""

import json
import re
import shutil
from pathlib import Path

from tests.support.commands import CommandError
from tests.support.documents import Json
from tests.support.kube.charts import LIBRARY, NATIVE, parse, render, render_text
from tests.support.kube.containers import Injector

CHART_YAML = """\
apiVersion: v2
name: any-pod
version: 0.1.0
dependencies: [{name: fuseline-library, alias: fuseline, version: 0.1.0}]
"""
TEMPLATE = '{{ include "fuseline.inject" (list .Subcharts.fuseline (toYaml .Values.pod)) }}'


class RefusedError(Exception):
    pass


class Ways:
    """Each way returns the pod and its warnings, or raises RefusedError."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._injectors: dict[str, Injector] = {}
        self._chart = folder / "any-pod"
        shutil.copytree(LIBRARY, self._chart / "charts/fuseline-library")
        (self._chart / "templates").mkdir()
        (self._chart / "templates/pod.yaml").write_text(TEMPLATE)
        (self._chart / "Chart.yaml").write_text(CHART_YAML)

    def injector(self, pod: Json, values: Json, version: str = NATIVE) -> tuple[Json, list[str]]:
        key = json.dumps([values, version])
        if key not in self._injectors:
            folder = self._folder / str(len(self._injectors))
            self._injectors[key] = Injector(render(values, version), folder)
        response = self._injectors[key].review(pod)
        if not response["allowed"]:
            raise RefusedError(response["status"]["message"])
        return self._injectors[key].inject(pod), response.get("warnings", [])

    def library(
        self, pod: Json, values: Json, version: str = NATIVE, helm: str = "helm"
    ) -> tuple[Json, list[str]]:
        try:
            text = render_text({"fuseline": values, "pod": pod}, version, helm, self._chart)
        except CommandError as error:
            raise RefusedError(str(error)) from error
        (pod,) = parse(text)
        return pod, re.findall(r"^# Warning: (.*)$", text, re.M)

    def stop(self) -> None:
        for injector in self._injectors.values():
            injector.kill()
