import uuid
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("support")

from support.environment import clean_environment  # noqa: E402, F401
from support.forwarding import Network  # noqa: E402
from support.llm_stand_in import StandIn  # noqa: E402
from support.mcp_clients import McpClient, start_driver  # noqa: E402
from support.mcp_servers import RestartableServer  # noqa: E402
from support.proxy import Proxy  # noqa: E402


@pytest.fixture
def start_proxy(tmp_path):
    """Takes the upstream's settings; `sections` are the file's other top-level keys."""
    proxies = []

    def start(url, sections=None, **settings):
        proxies.append(Proxy(tmp_path, {"url": url, **settings}, sections or {}))
        return proxies[-1]

    yield start
    for proxy in proxies:
        survived = proxy.running
        proxy.kill()
        print(proxy.tail())
        assert survived, "the proxy exited"


@pytest.fixture(scope="session")
def _shared_server():
    server = RestartableServer()
    yield server
    server.process.kill()


@pytest.fixture
def server(_shared_server):
    _shared_server.ensure_running()
    return _shared_server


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
def provider():
    stand_in = StandIn()
    yield stand_in
    stand_in.stop()


@pytest.fixture
def net(tmp_path):
    with ExitStack() as cleanup:
        yield Network(tmp_path, cleanup)


@pytest.fixture
def tag():
    """Tells this test's calls from the others in the shared server's reports."""
    return uuid.uuid4().hex
