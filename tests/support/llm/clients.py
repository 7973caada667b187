"""The providers' SDKs behind one interface, each with its default retry policy."""

from collections.abc import Iterator
from typing import Any

import anthropic
import ollama
import openai
import pytest
from google import genai

from tests.support.llm.formats import TEXT, VECTOR
from tests.support.waiting import PATIENCE


def messages(prompt: object) -> Any:
    return [{"role": "user", "content": prompt}]


class Api:
    answer: object = TEXT
    error_type: type[Exception]
    client: Any

    def stream(self, model: str) -> Iterator[str | None]:
        raise NotImplementedError

    def assert_clean(self, error: Any) -> None:
        """The SDK read an error from the API, and did not trip over the transport."""
        assert not isinstance(error, openai.APIConnectionError | anthropic.APIConnectionError)

    def status(self, error: Any) -> Any:
        return error.status_code


class OpenAi(Api):
    error_type = openai.APIError

    def __init__(self, url: str) -> None:
        self.client = openai.OpenAI(base_url=f"{url}/v1", api_key="test", timeout=PATIENCE)


class OpenAiChat(OpenAi):
    def ask(self, model: str, prompt: str = "hi") -> Any:
        reply = self.client.chat.completions.create(model=model, messages=messages(prompt))
        return reply.choices[0].message.content

    def stream(self, model: str) -> Iterator[str | None]:
        create = self.client.chat.completions.create
        for chunk in create(model=model, messages=messages("hi"), stream=True):
            yield chunk.choices[0].delta.content


class OpenAiCompletions(OpenAi):
    def ask(self, model: str, prompt: str = "hi") -> Any:
        return self.client.completions.create(model=model, prompt=prompt).choices[0].text

    def stream(self, model: str) -> Iterator[str | None]:
        for chunk in self.client.completions.create(model=model, prompt="hi", stream=True):
            yield chunk.choices[0].text


class OpenAiResponses(OpenAi):
    def ask(self, model: str, prompt: str = "hi") -> Any:
        return self.client.responses.create(model=model, input=prompt).output_text

    def stream(self, model: str) -> Iterator[str | None]:
        for event in self.client.responses.create(model=model, input="hi", stream=True):
            if event.type == "response.output_text.delta":
                yield event.delta


class OpenAiEmbeddings(OpenAi):
    answer = VECTOR

    def ask(self, model: str, prompt: str = "hi") -> Any:
        reply = self.client.embeddings.create(model=model, input=prompt, encoding_format="float")
        return reply.data[0].embedding


class Anthropic(Api):
    error_type = anthropic.APIError

    def __init__(self, url: str) -> None:
        self.client = anthropic.Anthropic(base_url=url, api_key="test", timeout=PATIENCE)

    def ask(self, model: str, prompt: str = "hi") -> Any:
        reply = self.client.messages.create(model=model, max_tokens=99, messages=messages(prompt))
        return reply.content[0].text

    def stream(self, model: str) -> Iterator[str | None]:
        with self.client.messages.stream(
            model=model, max_tokens=99, messages=messages("hi")
        ) as events:
            yield from events.text_stream


class Gemini(Api):
    error_type = genai.errors.APIError

    def __init__(self, url: str) -> None:
        options: Any = {"base_url": url, "timeout": PATIENCE * 1000}
        self.client = genai.Client(api_key="test", http_options=options)

    def status(self, error: Any) -> Any:
        return error.code

    def ask(self, model: str, prompt: str = "hi") -> Any:
        return self.client.models.generate_content(model=model, contents=prompt).text

    def stream(self, model: str) -> Iterator[str | None]:
        for chunk in self.client.models.generate_content_stream(model=model, contents="hi"):
            yield chunk.text


class Ollama(Api):
    error_type = ollama.ResponseError

    def __init__(self, url: str) -> None:
        self.client = ollama.Client(host=url, timeout=PATIENCE)


class OllamaChat(Ollama):
    def ask(self, model: str, prompt: str = "hi") -> Any:
        return self.client.chat(model, messages(prompt)).message.content

    def stream(self, model: str) -> Iterator[str | None]:
        for chunk in self.client.chat(model, messages("hi"), stream=True):
            yield chunk.message.content


class OllamaGenerate(Ollama):
    def ask(self, model: str, prompt: str = "hi") -> Any:
        return self.client.generate(model, prompt).response

    def stream(self, model: str) -> Iterator[str | None]:
        for chunk in self.client.generate(model, "hi", stream=True):
            yield chunk.response


STREAMING = [
    OpenAiChat,
    OpenAiCompletions,
    OpenAiResponses,
    Anthropic,
    Gemini,
    OllamaChat,
    OllamaGenerate,
]
each_streaming_api = pytest.mark.parametrize("api", STREAMING)
each_api = pytest.mark.parametrize("api", [*STREAMING, OpenAiEmbeddings])
