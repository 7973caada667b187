"""The type of what JSON and YAML hold: configurations, messages and Kubernetes objects."""

from typing import Any

Json = dict[str, Any]
