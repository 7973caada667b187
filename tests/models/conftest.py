"""The model servers, which start once, and a proxy in front of one."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.support.models.servers import LlamaCpp, LlamaCppRouter, Ollama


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
    """In this suite, a model server and not the MCP one."""
    _servers[kind].ensure_running()
    return _servers[kind]


@pytest.fixture
def proxy(server, start_proxy):
    """Every setting is the built-in one."""
    return start_proxy(server.url)
