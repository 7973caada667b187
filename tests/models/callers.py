"""Calls through the official SDKs. Each is one request, unless it asks for retries."""

import openai
from model_servers import MODEL

from support.llm_clients import OllamaChat, OpenAiChat, messages
from support.process import PATIENCE

CIRCUIT = f"up/model/{MODEL}"
PAST_THE_THRESHOLD = 6


def openai_client(url, timeout=PATIENCE, retries=0):
    return OpenAiChat(url).client.with_options(timeout=timeout, max_retries=retries)


def chat(client, prompt="hi", model=MODEL, **options):
    return client.chat.completions.create(model=model, messages=messages(prompt), **options)


def ollama_client(url):
    return OllamaChat(url).client


def assert_answers(client):
    assert chat(client, max_tokens=1).choices[0].message.content


def answers(client):
    try:
        assert_answers(client)
    except openai.APIError:
        return False
    return True
