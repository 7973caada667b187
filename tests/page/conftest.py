"""An offline browser, with the live page of a sidecar open in it."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.page import Sidecar, Tools
from tests.support.paths import on_path
from tests.support.servers import Peer
from tests.support.waiting import PATIENCE

# No name resolves, so neither the page nor the browser's own services can leave loopback.
OFFLINE = (
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)

expect.set_options(timeout=PATIENCE * 1000)


# Playwright keeps an event loop running on this thread, which must end before another suite.
@pytest.fixture(scope="package")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=on_path("chromium"), args=OFFLINE)


@pytest.fixture
def flags():
    return ()


@pytest.fixture
def sidecar(tmp_path, cleanup, flags):
    server = cleanup.enter_context(Peer(Tools))
    return cleanup.enter_context(Sidecar(tmp_path, server, *flags))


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
