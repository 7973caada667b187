"""The official MCP conformance suite cannot tell the proxy from the server behind it."""

import json
import re

import pytest

from tests.support.commands import attempt
from tests.support.mcp.servers import everything_server, python_server
from tests.support.paths import installed, on_path

REBINDING = "dns-rebinding-protection"


def run_suite(url, folder):
    """The status of each check, by scenario."""
    suite = installed(
        "node-clients", "node_modules/@modelcontextprotocol/conformance/dist/index.js"
    )
    command = [
        on_path("node"),
        suite,
        "server",
        "--url",
        url,
        "--suite",
        "all",
        "--output-dir",
        folder,
    ]
    # Its exit code says only that some scenario failed, as some do without any proxy.
    run = attempt(*command)
    results = {}
    for file in folder.glob("*/checks.json"):
        scenario = re.fullmatch(r"server-(.*)-\d{4}-\d\d-\d\dT.*", file.parent.name)[1]
        checks = json.loads(file.read_text())
        results[scenario] = [(c["id"], c["status"]) for c in checks if c["status"] != "INFO"]
    assert len(results) == 32, run.stdout + run.stderr
    return results


def passed(checks):
    return bool(checks) and all(status == "SUCCESS" for _, status in checks)


@pytest.mark.parametrize(
    ("start_server", "passes_alone"),
    [(everything_server, 11), (lambda: python_server("conformance_server"), 23)],
    ids=["typescript", "python"],
)
def test_each_scenario_ends_as_it_does_directly(start_server, passes_alone, start_proxy, tmp_path):
    with start_server() as server:
        direct = run_suite(f"{server.url}/mcp", tmp_path / "direct")
        proxy = start_proxy(f"{server.url}/mcp")
        proxied = run_suite(proxy.url, tmp_path / "proxied")

    assert sum(map(passed, direct.values())) >= passes_alone
    # The one difference allowed: the proxy refuses a foreign Host even if the server would not.
    assert passed(proxied.pop(REBINDING))
    del direct[REBINDING]
    assert proxied == direct
    assert proxy.metric("fuseline_circuit_breaker_rejected_total") == 0
