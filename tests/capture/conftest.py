import os
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

pytest.register_assert_rewrite("lab", "support")

from lab.image import Image  # noqa: E402
from lab.network import Namespace, link  # noqa: E402
from lab.pod import Pod  # noqa: E402
from lab.servers import Servers  # noqa: E402
from support.proxy import BINARY  # noqa: E402

PACKAGES = {
    "ip": "iproute2",
    "nft": "nftables",
    "openssl": "openssl",
    "redis-server": "redis-server",
    "setpriv": "util-linux",
}


def pytest_sessionstart():
    if sys.platform != "linux" or os.geteuid() != 0:
        pytest.exit("these tests make network namespaces: run them as root, on Linux", 1)
    if missing := [package for tool, package in PACKAGES.items() if not shutil.which(tool)]:
        pytest.exit(f"these tests need the packages {', '.join(missing)}", 1)
    if not BINARY.exists():
        pytest.exit(f"{BINARY} is missing: run cargo build, or set FUSELINE_BIN", 1)
    # The sidecar and the app must be able to read what root writes for them.
    os.umask(0o022)


class Cleanup(ExitStack):
    def process(self, process):
        self.callback(lambda: print(process.tail()))
        self.callback(process.kill)
        return process


@pytest.fixture(scope="session")
def image():
    # Only root can enter pytest's own temporary folders.
    with tempfile.TemporaryDirectory(prefix="fuseline-capture-") as folder:
        yield Image(Path(folder))


@pytest.fixture
def cleanup():
    with Cleanup() as stack:
        yield stack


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
