"""A pod and its servers, in namespaces that each test makes anew."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.capture.image import Image
from tests.support.capture.network import Namespace, link
from tests.support.capture.pod import Pod
from tests.support.capture.servers import Servers
from tests.support.paths import BINARY

PACKAGES = {
    "ip": "iproute2",
    "nft": "nftables",
    "openssl": "openssl",
    "redis-server": "redis-server",
    "setpriv": "util-linux",
}


@pytest.fixture(scope="package", autouse=True)
def _prepared_machine():
    if sys.platform != "linux" or os.geteuid() != 0:
        pytest.exit("these tests make network namespaces: run them as root, on Linux", 1)
    if missing := [package for tool, package in PACKAGES.items() if not shutil.which(tool)]:
        pytest.exit(f"these tests need the packages {', '.join(missing)}", 1)
    if not BINARY.exists():
        pytest.exit(f"{BINARY} is missing: run cargo build, or set FUSELINE_BIN", 1)
    # The sidecar and the app must be able to read what root writes for them.
    umask = os.umask(0o022)
    yield
    os.umask(umask)


@pytest.fixture(scope="package")
def image():
    # Only root can enter pytest's own temporary folders.
    with tempfile.TemporaryDirectory(prefix="fuseline-capture-") as folder:
        yield Image(Path(folder))


@pytest.fixture
def namespaces(image, cleanup):
    made = {}
    for role in ("pod", "servers"):
        made[role] = Namespace(role, image.mounts)
        cleanup.callback(made[role].delete)
    link(**made)
    return made


@pytest.fixture
def servers(namespaces, image, cleanup):
    return Servers(namespaces["servers"], image, cleanup)


@pytest.fixture
def pod(namespaces, image, cleanup):
    pod = Pod(namespaces["pod"], image, Path(tempfile.mkdtemp(dir=image.folder)), cleanup)
    yield pod
    assert pod.sidecar is None or pod.sidecar.running, "the sidecar exited"
