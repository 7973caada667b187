"""A stream that is held for a fallback gets its head early, and the SDKs can read what follows.

The proxy sends that head after 15 s, and no setting shortens the wait. So a fixture makes all the
calls side by side, and each test looks at one of them.
"""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from urllib.request import Request, urlopen

import anthropic
import openai
import pytest
from google import genai

from tests.support.llm import formats
from tests.support.llm.clients import Anthropic, Gemini, OpenAiChat, OpenAiResponses
from tests.support.llm.formats import COMPLAINT, TEXT
from tests.support.llm.stand_in import Handler, StandIn
from tests.support.proxy import Proxy
from tests.support.waiting import PATIENCE

HEAD_AFTER = 15
TIMEOUT = HEAD_AFTER + PATIENCE
APIS = [OpenAiChat, OpenAiResponses, Anthropic, Gemini]
APOLOGY = "Back soon."
CUT = "ended its answer before it was complete"
FALLBACKS = {
    "answers": {"upstream": "spare", "model": "healthy"},
    "responds": {"respond": APOLOGY},
    "refuses": {"upstream": "spare", "model": "broken"},
    "stalls": {"upstream": "spare", "model": "silent"},
}

each_api = pytest.mark.parametrize("api", APIS)


class Hesitant(Handler):
    """Begins a stream, and fails before its first token once the caller has had a head.

    It just hangs up, except that it first sends an error event where the fallback will stall.
    """

    def stream(self, api, model):
        self.begin_stream(api)
        for _ in range(TIMEOUT):
            if self.server.has_head[model].wait(1):
                break
            self.chunk(api.keep_alive)
        else:
            self.server.abandoned.set()
        if model.endswith("_stalls"):
            self.chunk(api.error_event)
        self.close_connection = True


@dataclass
class Reading:
    statuses: list = field(default_factory=list)
    text: str = ""
    error: Exception | None = None


def client_with_hook(api, url, on_head):
    client = api(url)
    hooks = {"response": [on_head]}
    if api is Gemini:
        options = {"base_url": url, "timeout": TIMEOUT * 1000}
        options["client_args"] = {"event_hooks": hooks}
        client.client = genai.Client(api_key="test", http_options=options)
    else:
        sdk = anthropic if api is Anthropic else openai
        http_client = sdk.DefaultHttpxClient(event_hooks=hooks)
        client.client = client.client.with_options(http_client=http_client, timeout=TIMEOUT)
    return client


def read_with_sdk(api, url, model, has_head):
    reading = Reading()

    def on_head(response):
        reading.statuses.append(response.status_code)
        has_head.set()

    client = client_with_hook(api, url, on_head)
    try:
        for token in filter(None, client.stream(model)):
            reading.text += token
    except client.error_type as error:
        client.assert_clean(error)
        reading.error = error
    return reading


def read_bytes(url, model, has_head):
    body = json.dumps({"model": model, "stream": True}).encode()
    request = Request(f"{url}/v1/chat/completions", body, {"content-type": "application/json"})
    with urlopen(request, timeout=TIMEOUT) as response:
        has_head.set()
        return response.read()


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """Finished futures, by API and by what the fallback does. Each call has a model of its own."""
    cases = {f"{api.__name__}_{end}": (api, end) for api in APIS for end in FALLBACKS}
    models = {model: {"fallback": [FALLBACKS[end]]} for model, (_, end) in cases.items()}
    models["raw"] = {"fallback": [FALLBACKS["answers"]]}
    has_head = {model: threading.Event() for model in models}
    # These calls fail together, and none may be refused for another's sake.
    breaker = {"failure_threshold": 1000}
    stalls_briefly = {"silent": {"timeouts": {"first_token": "300ms"}}}
    with StandIn(Hesitant) as primary, StandIn() as spare:
        primary.has_head = has_head
        upstreams = {
            "up": {"url": primary.url, "breaker": breaker, "models": models},
            "spare": {"url": spare.url, "breaker": breaker, "models": stalls_briefly},
        }
        proxy = Proxy(tmp_path_factory.mktemp("held"), {}, {"upstreams": upstreams})
        with proxy, ThreadPoolExecutor(len(models)) as pool:
            futures = {"raw": pool.submit(read_bytes, proxy.url, "raw", has_head["raw"])}
            for model, (api, end) in cases.items():
                futures[api, end] = pool.submit(
                    read_with_sdk, api, proxy.url, model, has_head[model]
                )
        assert not primary.abandoned.is_set(), "a head was not sent ahead"
    return futures


def test_comments_come_first_and_then_only_the_fallbacks_stream(calls):
    chat = formats.CHAT
    answer = chat.preamble + b"".join(map(chat.token, formats.TOKENS)) + chat.ending

    body = calls["raw"].result()

    assert body.endswith(answer)
    assert set(body.removesuffix(answer).splitlines()) == {b": keep-alive", b""}


@each_api
@pytest.mark.parametrize(
    ("fallback", "text"), [("answers", TEXT), ("responds", APOLOGY)], ids=["model", "respond"]
)
def test_the_fallbacks_answer_follows_in_the_same_response(calls, api, fallback, text):
    assert calls[api, fallback].result() == Reading(statuses=[200], text=text)


@each_api
@pytest.mark.parametrize(
    ("fallback", "words"), [("refuses", CUT), ("stalls", COMPLAINT)], ids=["proxys", "providers"]
)
def test_if_the_fallback_fails_too_the_first_error_follows_as_an_event(calls, api, fallback, words):
    reading = calls[api, fallback].result()

    assert (reading.statuses, reading.text) == ([200], "")
    assert words in str(reading.error)
