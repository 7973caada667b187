"""Plain HTTP calls, which obey no proxy variable and take any status for an answer."""

import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage
from typing import Any
from urllib.parse import urlsplit

from tests.support.waiting import PATIENCE

Headers = Mapping[str, str]
JSON_CONTENT = {"content-type": "application/json"}


@dataclass
class Response:
    status: int
    headers: HTTPMessage
    text: str

    def json(self) -> Any:
        return json.loads(self.text)


def exchange(
    connection: HTTPConnection,
    path: str,
    method: str = "GET",
    body: str | None = None,
    headers: Headers | None = None,
) -> Response:
    connection.request(method, path, body, headers or {})
    response = connection.getresponse()
    return Response(response.status, response.headers, response.read().decode())


def fetch(
    url: str, method: str = "GET", body: str | None = None, headers: Headers | None = None
) -> Response:
    """One exchange, on a connection of its own."""
    address = urlsplit(url).netloc
    with closing(HTTPConnection(address, timeout=PATIENCE)) as connection:
        return exchange(connection, url.partition(address)[2], method, body, headers)


def post_json(url: str, document: object, headers: Headers | None = None) -> Response:
    return fetch(url, "POST", json.dumps(document), {**JSON_CONTENT, **(headers or {})})


def get_text(url: str) -> str:
    """Unlike the others, this insists on a 200."""
    response = fetch(url)
    if response.status != 200:
        raise ConnectionError(f"GET {url} answered {response.status}: {response.text}")
    return response.text
