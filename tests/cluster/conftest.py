"""The API server that the caller has named, once it has proved to be a disposable one."""

import os
from ipaddress import ip_address
from pathlib import Path

import pytest

from tests.support.kube.cluster import Cluster


@pytest.fixture(scope="session")
def cluster():
    kubeconfig = Path(os.environ.get("TEST_KUBECONFIG", ""))
    assert kubeconfig.is_file(), "set TEST_KUBECONFIG to a disposable API server's kubeconfig"
    cluster = Cluster(kubeconfig.resolve())
    # Checked before anything is installed, which also keeps the suite off a real cluster.
    address = cluster.get("default", "service/kubernetes")["spec"]["clusterIP"]
    assert ip_address(address).is_loopback, (
        "the injector runs here on its Service's address, so the API server needs a "
        "--service-cluster-ip-range within 127.0.0.0/8"
    )
    return cluster
