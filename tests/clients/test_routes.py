"""Every inference route that the installed SDKs know has a model circuit, and no other route has.

The upstream fails every request, because `/health` lists a route's circuit only after a failure.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass

import pytest
from openai.lib.azure import _deployments_endpoints as AZURE_DEPLOYMENT_ROUTES

from tests.support.http import fetch
from tests.support.llm.clients import messages
from tests.support.llm.cloud_clients import LOCATION, PROJECT, AnthropicBedrock, AnthropicVertex
from tests.support.llm.formats import COMPLAINT
from tests.support.llm.route_kinds import inference_routes, is_side_traffic
from tests.support.llm.sdk_routes import READERS, post_routes
from tests.support.llm.stand_in import Handler, StandIn
from tests.support.waiting import wait_until

MODEL = "model-1.5"
ID = "id_7Qx2"
NEVER_OPENS = {"failure_threshold": 1000}
VERTEX = f"projects/{PROJECT}/locations/{LOCATION}"
# OpenAI's SDK sends these as multipart forms.
FORMS = ("/transcriptions", "/translations", "/edits", "/variations", "/videos", "/extensions")


class Failing(Handler):
    def do_POST(self):
        self.read_body()
        self.respond(500, {"error": {"message": COMPLAINT}})


@pytest.fixture
def provider(cleanup):
    return cleanup.enter_context(StandIn(Failing))


def under(prefix):
    return lambda route: prefix + route


def azure_path(route):
    deployment = f"/deployments/{MODEL}" if route in AZURE_DEPLOYMENT_ROUTES else ""
    return f"/openai{deployment}{route}?api-version=2025-04-01-preview"


def google_path(root, models):
    """A first `*` is a model if a verb follows it, and otherwise the API's version."""

    def path(route):
        if route.startswith("/*:"):
            return f"/{root}/{models}/{MODEL}{route.removeprefix('/*')}"
        if route.startswith("/upload/"):
            return route.replace("*", root, 1)
        return f"/{root}{route.removeprefix('/*')}"

    return path


def bedrock_path(route):
    return route.replace("/model/*", f"/model/{MODEL}")


@dataclass(frozen=True)
class Service:
    sdk: str
    protocol: str
    path: Callable[[str], str]


SERVICES = {
    "openai": Service("openai", "openai", under("/v1")),
    "azure": Service("openai", "openai", azure_path),
    "azure_v1": Service("openai", "openai", under("/openai/v1")),
    "anthropic": Service("anthropic", "anthropic", under("")),
    "gemini": Service("gemini", "gemini", google_path("v1beta", "models")),
    "vertex": Service(
        "gemini", "vertex", google_path(f"v1beta1/{VERTEX}", "publishers/google/models")
    ),
    "ollama": Service("ollama", "ollama", under("")),
    "bedrock": Service("bedrock", "bedrock", bedrock_path),
}


def document_for(path):
    """Side traffic names a model too, as much of it really does, so the path has to decide."""
    if path == "/rerank":
        reranker = {"modelConfiguration": {"modelArn": MODEL}}
        return {"rerankingConfiguration": {"bedrockRerankingConfiguration": reranker}}
    if path == "/async-invoke":
        return {"modelId": MODEL}
    # A thread's message takes no model, and only that tells it from a call to Anthropic's API.
    if MODEL in path or f"/threads/{ID}/messages" in path:
        return {"content": "hi"}
    return {"model": MODEL}


def as_form(fields):
    parts = {'name="file"; filename="a.bin"': "\0\1"}
    parts.update({f'name="{name}"': value for name, value in fields.items()})
    body = "".join(
        f"--edge\r\nContent-Disposition: form-data; {names}\r\n\r\n{value}\r\n"
        for names, value in parts.items()
    )
    return "multipart/form-data; boundary=edge", f"{body}--edge--\r\n"


def post(proxy, path):
    document = document_for(path)
    if path.partition("?")[0].endswith(FORMS):
        content_type, body = as_form(document)
    else:
        content_type, body = "application/json", json.dumps(document)
    assert fetch(proxy.url + path, "POST", body, {"content-type": content_type}).status == 500


def circuits_that_fail(proxy, action, *arguments):
    def failure_counts():
        breakers = proxy.health()["breakers"].items()
        return {(name, it["failure_count"]) for name, it in breakers if it["failure_count"]}

    before = failure_counts()
    action(*arguments)
    changed = wait_until(lambda: failure_counts() - before, f"a failure of {arguments}")
    return sorted(name for name, _ in changed)


def is_one_route(circuits):
    return len(circuits) == 1 and circuits[0].startswith("up/route/POST:/")


@pytest.mark.parametrize("sdk", READERS)
def test_each_of_an_sdks_routes_is_either_inference_or_side_traffic(sdk):
    assert {it for it in post_routes(sdk) if not is_side_traffic(sdk, it)} == inference_routes(sdk)


@pytest.fixture(params=["auto", "named"])
def proxy(request, service, provider, start_proxy):
    protocol = service.protocol if request.param == "named" else "auto"
    return start_proxy(provider.url, protocol=protocol, breaker=NEVER_OPENS)


each_service = pytest.mark.parametrize("service", SERVICES.values(), ids=SERVICES)


def circuits_by_path(proxy, service, routes):
    paths = (service.path(route).replace("*", ID) for route in sorted(routes))
    return {path: circuits_that_fail(proxy, post, proxy, path) for path in paths}


@each_service
def test_an_inference_route_has_its_models_circuit(proxy, service):
    found = circuits_by_path(proxy, service, inference_routes(service.sdk))

    assert {path: it for path, it in found.items() if it != [f"up/model/{MODEL}"]} == {}


@each_service
def test_any_other_route_has_a_route_circuit_without_ids(proxy, service):
    inference = inference_routes(service.sdk)
    # Until `auto` has seen a model, an upstream is plain HTTP.
    circuits_by_path(proxy, service, [min(inference)])

    found = circuits_by_path(proxy, service, post_routes(service.sdk) - inference)

    assert {path: it for path, it in found.items() if not is_one_route(it)} == {}
    assert [name for (name,) in found.values() if ID in name or MODEL in name] == []


@pytest.mark.parametrize(
    ("api", "service"),
    [(AnthropicBedrock, SERVICES["bedrock"]), (AnthropicVertex, SERVICES["vertex"])],
    ids=["bedrock", "vertex"],
)
def test_anthropics_cloud_clients_rewrite_their_routes_to_the_same_kinds(proxy, api):
    resource = api(proxy.url).client.messages

    def call(method, options):
        with pytest.raises(api.error_type, match=COMPLAINT):
            method(model=MODEL, messages=messages("hi"), **options)

    for stream in (False, True):
        options = {"max_tokens": 9, "stream": stream}
        assert circuits_that_fail(proxy, call, resource.create, options) == [f"up/model/{MODEL}"]
    assert is_one_route(circuits_that_fail(proxy, call, resource.count_tokens, {}))
