"""Callers' mistakes that real servers answer as if they were the server's own failure.

Each function gives one burst. The client's SDK makes three attempts at a 5xx from a provider, so
two such calls are six failures. Nothing retries the others, so their caller repeats them six times.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

from ..workload import LLM
from . import llm, mcp
from .calls import Reply, Request, post, typed_events

REPEATS = 6
SDK_CALLS = 2
CHAT = "/v1/chat/completions"

Burst = Iterator[tuple[Request, Reply]]


def misspelt_prompt(server: str, _tool: str, numbers: Iterator[int]) -> Burst:
    for number in islice(numbers, REPEATS):
        request = mcp.request(server, number, "prompts/get", {"name": "summry"})
        yield request, mcp.error(number, -32603, "no prompt named summry")


def missing_resources(server: str, _tool: str, numbers: Iterator[int]) -> Burst:
    for number in islice(numbers, REPEATS):
        request = mcp.request(server, number, "resources/read", {"uri": f"file:///gone/{number}"})
        yield request, mcp.error(number, -32001, "Resource not found")


def string_arguments(server: str, tool: str, numbers: Iterator[int]) -> Burst:
    for number in islice(numbers, REPEATS):
        request = mcp.request(server, number, "tools/call", {"name": tool, "arguments": "{}"})
        yield request, mcp.error(number, -32603, "invalid_type at params.arguments")


def missing_route(_server: str, model: str, numbers: Iterator[int]) -> Burst:
    for number in islice(numbers, SDK_CALLS):
        request = llm.request("/v1/messages/count_tokens", model, number)
        yield replace(request, name="count_tokens"), llm.error(501, message="Not implemented")


def unknown_models(_server: str, model: str, numbers: Iterator[int]) -> Burst:
    for suffix in ("-latest", "-v2", "-chat", "-preview"):
        reply = llm.error(503, code="model_not_found", message=f"Nothing serves {model}{suffix}")
        yield llm.request(CHAT, model + suffix, next(numbers)), reply


def missing_images(_server: str, _model: str, numbers: Iterator[int]) -> Burst:
    for number in islice(numbers, SDK_CALLS):
        request = post(LLM, "images", "/v1/images/generations", {"prompt": f"Figure {number}"})
        yield request, llm.error(503, message="Service unavailable")


def long_prompt(_server: str, model: str, numbers: Iterator[int]) -> Burst:
    for number in islice(numbers, SDK_CALLS):
        reply = llm.error(500, code=500, type="exceed_context_size_error")
        yield llm.request(CHAT, model, number), reply


def long_streamed_prompt(_server: str, model: str, numbers: Iterator[int]) -> Burst:
    error = {"code": "server_error", "message": "The input exceeds the context window."}
    reply = typed_events(
        {"type": "response.created", "response": {"status": "in_progress"}},
        {"type": "response.failed", "response": {"status": "failed", "error": error}},
    )
    for number in islice(numbers, REPEATS):
        yield llm.request("/v1/responses", model, number, stream=True), reply


def bad_schema(_server: str, model: str, numbers: Iterator[int]) -> Burst:
    schema = {"type": "json_schema", "json_schema": {"name": "a", "schema": {"type": "strin"}}}
    request = llm.request(CHAT, model, next(numbers), response_format=schema)
    for _ in range(SDK_CALLS):
        yield request, llm.error(500, type="api_error", message="Something went wrong")


Mistake = Callable[[str, str, Iterator[int]], Burst]

OF_MCP: dict[str, Mistake] = {
    "a misspelt prompt": misspelt_prompt,
    "missing resources": missing_resources,
    "arguments sent as a string": string_arguments,
}
OF_LLM: dict[str, Mistake] = {
    "a route that the server lacks": missing_route,
    "unknown models": unknown_models,
    "images from a server that makes none": missing_images,
    "an overlong prompt": long_prompt,
    "an overlong prompt, streamed": long_streamed_prompt,
    "a bad schema": bad_schema,
}
