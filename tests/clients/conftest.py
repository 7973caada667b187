"""Real SDKs, connected through a proxy to the servers that they call."""

import uuid

import pytest

from tests.support.forwarding import Network
from tests.support.llm.stand_in import StandIn
from tests.support.mcp.clients import McpClient, start_driver


@pytest.fixture(scope="session")
def _drivers():
    drivers = {}
    yield drivers
    for driver in drivers.values():
        driver.kill()


@pytest.fixture
def connect(_drivers, setup, server, start_proxy):
    """Starts a proxy with these settings, and returns it with a client connected through it."""
    if setup.sdk in _drivers and not _drivers[setup.sdk].running:
        _drivers.pop(setup.sdk).kill()
    if setup.sdk not in _drivers:
        _drivers[setup.sdk] = start_driver(setup.sdk)
    clients = []

    def connect(url=None, path="", login=None, **settings):
        proxy = start_proxy(url or server.url + setup.path, **settings)
        # The Python SDKs send a URL's NAME:PASSWORD as an `Authorization` header.
        address = proxy.url.replace("//", f"//{login}@") if login else proxy.url
        clients.append(McpClient(_drivers[setup.sdk], setup, address + path))
        clients[-1].connect()
        return proxy, clients[-1]

    yield connect
    try:
        for client in clients:
            client.close()
    except (AssertionError, OSError):
        # A client that died or hangs must not fail the tests that follow.
        _drivers.pop(setup.sdk).kill()
        raise


@pytest.fixture
def provider(cleanup):
    return cleanup.enter_context(StandIn())


@pytest.fixture
def connect_llm(api, provider, start_proxy):
    """Like `connect`, for a provider's SDK."""

    def connect(**settings):
        proxy = start_proxy(provider.url, **settings)
        return proxy, api(proxy.url)

    return connect


@pytest.fixture
def net(tmp_path, cleanup):
    return Network(tmp_path, cleanup)


@pytest.fixture
def tag():
    """Tells this test's calls from the others in the shared server's reports."""
    return uuid.uuid4().hex
