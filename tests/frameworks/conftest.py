import pytest

pytest.register_assert_rewrite("support")

from scripted_model import ScriptedModel  # noqa: E402

from support.environment import clean_environment  # noqa: E402, F401
from support.mcp_servers import python_server  # noqa: E402
from support.proxy import Proxy  # noqa: E402


@pytest.fixture(scope="session")
def server():
    server = python_server("mcp_server.py")
    yield server
    server.kill()


@pytest.fixture
def proxy(server, tmp_path):
    upstream = {
        "url": f"{server.url}/stream",
        "mcp": {"reply_as": "tool_result"},
        "tools": {"hang": {"timeouts": {"request": "300ms"}}},
    }
    proxy = Proxy(tmp_path, upstream, {})
    yield proxy
    proxy.kill()
    print(proxy.tail())


@pytest.fixture
def model():
    model = ScriptedModel()
    yield model
    model.stop()
