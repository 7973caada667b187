"""Reads every POST route out of the installed SDKs. A path's variable parts become `*`."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from urllib.parse import urlsplit

import anthropic
import ollama
import openai
from google import genai

from tests.support.llm.cloud_clients import aws_session
from tests.support.waiting import T


def as_route(template: str) -> str:
    return re.sub(r"\{+[^}]*\}+", "*", urlsplit(template).path)


def sources(package: ModuleType, pattern: str) -> Iterator[str]:
    return (path.read_text() for path in sorted(Path(package.__file__).parent.glob(pattern)))


def nodes(tree: ast.AST, kind: type[T]) -> Iterator[T]:
    return (node for node in ast.walk(tree) if isinstance(node, kind))


def template(node: ast.AST) -> str | None:
    """The string in `"/a"`, `f"/a/{b}"`, `fill("/a/{b}", b=b)` or `"/a/{b}".format(b=b)`."""
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.JoinedStr(values=parts):
            return "".join(template(part) or "{}" for part in parts)
        case ast.Call(func=ast.Attribute(value=ast.Constant() as text)) | ast.Call(args=[text, *_]):
            return template(text)
    return None


def stainless_routes(package: ModuleType) -> Iterator[str]:
    """OpenAI's and Anthropic's SDKs come from one generator, and are too large to parse quickly."""
    path = r"\(\s*(?:\w+\(\s*)?f?\"([^\"]+)\""
    for source in sources(package, "resources/**/*.py"):
        posts = re.findall(rf"self\._post{path}", source)
        assert len(posts) == source.count("self._post("), "a POST is written in a new way"
        yield from posts
        for listing in source.split("self._get_api_list")[1:]:
            if 'method="post"' in listing.partition("\n\n")[0]:
                yield re.match(path, listing)[1]


def genai_routes() -> Iterator[str]:
    for source in sources(genai, "[a-z]*.py"):
        if "'post'" not in source:
            continue
        for function in nodes(ast.parse(source), ast.FunctionDef):
            if any(constant.value == "post" for constant in nodes(function, ast.Constant)):
                yield from assigned_paths(function)
    for source in sources(genai, "_gaos/*.py"):
        yield from re.findall(r'method="POST",\s*path="([^"]+)"', source)


def assigned_paths(function: ast.AST) -> Iterator[str]:
    for assignment in nodes(function, ast.Assign):
        if ast.unparse(assignment.targets[0]) in ("path", "endpoint_url"):
            path = template(assignment.value)
            # The other assignments add a query, or fill in one of these.
            if path and not path.startswith("{}"):
                yield "/" + path


def ollama_routes() -> Iterator[str]:
    for source in sources(ollama, "_client.py"):
        yield from re.findall(r"'POST',\s*f?'([^']+)'", source)


def bedrock_routes() -> Iterator[str]:
    for service in ("bedrock-runtime", "bedrock-agent-runtime"):
        model = aws_session().client(service).meta.service_model
        for name in model.operation_names:
            http = model.operation_model(name).http
            if http["method"] == "POST":
                yield http["requestUri"]


READERS = {
    "openai": lambda: stainless_routes(openai),
    "anthropic": lambda: stainless_routes(anthropic),
    "gemini": genai_routes,
    "ollama": ollama_routes,
    "bedrock": bedrock_routes,
}


def post_routes(sdk: str) -> set[str]:
    return {as_route(path) for path in READERS[sdk]()}
