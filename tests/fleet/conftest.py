from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("support", "rig")

from rig import Rig  # noqa: E402

from support.environment import clean_environment  # noqa: E402, F401


@pytest.fixture
def rig(tmp_path):
    with ExitStack() as cleanup:
        yield Rig(tmp_path, cleanup)


@pytest.fixture
def figure(request):
    """Keeps a line for the end of the run, where pytest shows it even if the test passed."""
    return lambda text: request.node.user_properties.append(("figure", text))


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        for _, text in report.user_properties:
            terminalreporter.line(text)
