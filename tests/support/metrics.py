"""Reads Prometheus's text format."""

import re
from typing import NamedTuple


class Sample(NamedTuple):
    labels: dict[str, str]
    value: float


def samples_of(text: str, name: str) -> list[Sample]:
    return [
        Sample(dict(re.findall(r'(\w+)="([^"]*)"', labels)), float(value))
        for labels, value in re.findall(rf"^{name}(?:\{{(.*)\}})? (\S+)$", text, re.M)
    ]
