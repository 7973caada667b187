import os
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("kube", "support")

from kube.ways import Ways  # noqa: E402
from support.process import TOOLS  # noqa: E402


@pytest.fixture(scope="session", autouse=True)
def _no_ambient_cluster():
    """No command may reach the developer's own cluster, or take their settings."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.upper().endswith("_PROXY") or name.startswith(("FUSELINE_", "HELM_", "KUBE")):
                patch.delenv(name)
        patch.setenv("NO_PROXY", "*")
        patch.setenv("KUBECONFIG", os.devnull)
        patch.setenv("PATH", str(TOOLS / "bin"), prepend=os.pathsep)
        yield


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="module")
def ways(tmp_path_factory):
    ways = Ways(tmp_path_factory.mktemp("ways"))
    yield ways
    ways.stop()


@pytest.fixture(params=["injector", "library"])
def inject(request, ways):
    return getattr(ways, request.param)
