"""The fleet's rig, and the figures that its tests print."""

import pytest

from tests.support.fleet.rig import Rig


@pytest.fixture
def rig(tmp_path, cleanup):
    return Rig(tmp_path, cleanup)


@pytest.fixture
def figure(request):
    """Keeps a line for the end of the run, where pytest shows it even if the test passed."""
    return lambda text: request.node.user_properties.append(("figure", text))


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        for _, text in report.user_properties:
            terminalreporter.line(text)
