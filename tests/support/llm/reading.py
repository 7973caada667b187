"""What an SDK makes of an answer, and what the proxy has counted of it."""

from collections.abc import Callable
from typing import Any

import pytest

from tests.support.llm.clients import Api
from tests.support.proxy import Proxy


def read(client: Api, model: str) -> str:
    return "".join(filter(None, client.stream(model)))


def error_of(client: Api, action: Callable[[], object]) -> Any:
    with pytest.raises(client.error_type) as raised:
        action()
    client.assert_clean(raised.value)
    return raised.value


def read_until_error(client: Api, model: str) -> tuple[list[str], Any]:
    received: list[str] = []
    error = error_of(client, lambda: received.extend(filter(None, client.stream(model))))
    return received, error


def assert_failed_once(proxy: Proxy, model: str, reason: str) -> None:
    proxy.wait_for_circuit(f"up/model/{model}", failure_count=1, last_failure_reason=reason)
    assert proxy.health()["breakers"]["up"]["failure_count"] == 0
