"""The two ways in which a pod gets its sidecar."""

import pytest

from tests.support.kube.ways import Ways


@pytest.fixture(scope="module")
def ways(tmp_path_factory):
    ways = Ways(tmp_path_factory.mktemp("ways"))
    yield ways
    ways.stop()


@pytest.fixture(params=["injector", "library"])
def inject(request, ways):
    return getattr(ways, request.param)
