import shutil
import socket

import pytest
from playwright.sync_api import expect, sync_playwright

pytest.register_assert_rewrite("support")

from sidecar import Sidecar, Tools  # noqa: E402

from support.environment import clean_environment  # noqa: E402, F401
from support.peers import Peer  # noqa: E402
from support.process import PATIENCE, TOOLS  # noqa: E402

# No name resolves, so neither the page nor the browser's own services can leave loopback.
OFFLINE = (
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="session")
def browser():
    binary = shutil.which("chromium", path=TOOLS / "bin") or shutil.which("chromium")
    assert binary, "chromium is missing: run scripts/tool chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=binary, args=OFFLINE)


@pytest.fixture
def flags():
    return ()


@pytest.fixture
def sidecar(tmp_path, flags):
    server = Peer(Tools)
    sidecar = Sidecar(tmp_path, server, *flags)
    yield sidecar
    sidecar.kill()
    server.stop()


@pytest.fixture
def nowhere():
    """A loopback URL that refuses connections, and that nothing else can take."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unused.getsockname()[1]}"


@pytest.fixture
def errors():
    """The console's errors and the page's dialogs. A test takes out those that it expects."""
    return []


@pytest.fixture
def page(browser, sidecar, errors):
    """Fails any test in which the page errs, loads again, or asks another origin for anything."""
    requests = []
    with browser.new_context() as context:
        context.set_default_timeout(PATIENCE * 1000)
        context.on("request", lambda request: requests.append(request.url))
        page = context.new_page()
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("dialog", lambda dialog: (errors.append(dialog.message), dialog.dismiss()))
        page.goto(sidecar.page_url)
        expect(page.locator("#summary")).to_contain_text("No circuit is open")
        yield page
    assert errors == []
    assert [url for url in requests if not url.startswith(sidecar.page_url)] == []
    assert requests.count(sidecar.page_url) == 1
