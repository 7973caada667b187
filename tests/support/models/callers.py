"""Calls through the official SDKs. Each is one request, unless it asks for retries."""

from typing import Any

import ollama
import openai

from tests.support.llm.clients import OllamaChat, OpenAiChat, messages
from tests.support.models.servers import MODEL
from tests.support.waiting import PATIENCE

CIRCUIT = f"up/model/{MODEL}"
PAST_THE_THRESHOLD = 6


def openai_client(url: str, timeout: float = PATIENCE, retries: int = 0) -> openai.OpenAI:
    return OpenAiChat(url).client.with_options(timeout=timeout, max_retries=retries)


def chat(client: openai.OpenAI, prompt: str = "hi", model: str = MODEL, **options: Any) -> Any:
    return client.chat.completions.create(model=model, messages=messages(prompt), **options)


def ollama_client(url: str) -> ollama.Client:
    return OllamaChat(url).client


def assert_answers(client: openai.OpenAI) -> None:
    assert chat(client, max_tokens=1).choices[0].message.content


def answers(client: openai.OpenAI) -> bool:
    try:
        assert_answers(client)
    except openai.APIError:
        return False
    return True
