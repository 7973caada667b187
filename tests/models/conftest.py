from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

pytest.register_assert_rewrite("support", "callers")

from model_servers import LlamaCpp, LlamaCppRouter, Ollama  # noqa: E402

from support.environment import clean_environment  # noqa: E402, F401
from support.proxy import Proxy  # noqa: E402


@pytest.fixture(scope="session")
def _servers():
    with ExitStack() as cleanup:
        # Not pytest's own folder, which would keep half a gigabyte from each of the last runs.
        home = Path(cleanup.enter_context(TemporaryDirectory()))
        servers = {
            "ollama": Ollama(home),
            "llama.cpp": LlamaCpp(home),
            "llama.cpp router": LlamaCppRouter(home),
        }
        for server in servers.values():
            cleanup.callback(server.stop)
        servers["ollama"].ensure_running()
        servers["ollama"].import_model()
        yield servers


@pytest.fixture
def server(_servers, kind):
    _servers[kind].ensure_running()
    return _servers[kind]


@pytest.fixture
def proxy(server, tmp_path):
    """Every setting is the built-in one."""
    proxy = Proxy(tmp_path, {"url": server.url}, {})
    yield proxy
    survived = proxy.running
    proxy.kill()
    print(proxy.tail())
    assert survived, "the proxy exited"
