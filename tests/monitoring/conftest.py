import pytest

pytest.register_assert_rewrite("support")

from support.environment import clean_environment  # noqa: E402, F401
