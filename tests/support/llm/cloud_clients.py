"""The SDKs for Amazon Bedrock and Vertex AI, behind the interface of `clients`.

Each gets its key and region outright, so that none goes looking for them. Retries are off unless a
test asks for the SDK's default, because boto3 does not obey `x-should-retry`.
"""

import json
import os
from collections.abc import Iterator
from functools import cache
from typing import Any

import anthropic
import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError, EventStreamError
from google import genai
from google.oauth2.credentials import Credentials

from tests.support.documents import Json
from tests.support.llm.clients import Anthropic, Api, Gemini, messages
from tests.support.waiting import PATIENCE

KEY = "tenant"
SECRET = "not-a-secret"
REGION = "us-east-1"
PROJECT = "project"
LOCATION = "us-east5"
ARN = f"arn:aws:bedrock:{REGION}:123456789012:inference-profile/us.vendor.model-v1:0"


@cache
def aws_session() -> boto3.Session:
    """Shared, because a session takes long to load the services' models."""
    return boto3.Session(KEY, SECRET, region_name=REGION)


def aws_client(service: str, url: str, key: str = KEY, retries: bool = False) -> Any:
    config = Config(read_timeout=PATIENCE, retries=None if retries else {"total_max_attempts": 1})
    return aws_session().client(
        service,
        endpoint_url=url,
        aws_access_key_id=key,
        aws_secret_access_key=SECRET,
        config=config,
        # botocore does not read this variable by itself.
        verify=os.environ.get("SSL_CERT_FILE"),
    )


class Boto(Api):
    stream_error = EventStreamError

    def __init__(self, url: str, key: str = KEY, retries: bool = False) -> None:
        self.client = aws_client("bedrock-runtime", url, key, retries)
        self.error_type = ClientError
        self.refusal_error = self.client.exceptions.ServiceUnavailableException
        self.timeout_error = self.client.exceptions.ModelTimeoutException
        self.throttling_error = self.client.exceptions.ThrottlingException

    def assert_clean(self, error: Any) -> None:
        """boto3 leaves both blank for an exception that the operation does not declare."""
        assert error.response["Error"]["Code"]
        assert error.response["Error"]["Message"]

    def headers(self, error: Any) -> Any:
        return error.response["ResponseMetadata"]["HTTPHeaders"]


class BotoConverse(Boto):
    def request(self, model: str, prompt: str = "hi") -> Json:
        return {"modelId": model, "messages": messages([{"text": prompt}])}

    def ask(self, model: str, prompt: str = "hi") -> Any:
        reply = self.client.converse(**self.request(model, prompt))
        return reply["output"]["message"]["content"][0]["text"]

    def stream(self, model: str) -> Iterator[str | None]:
        for event in self.client.converse_stream(**self.request(model))["stream"]:
            if "contentBlockDelta" in event:
                yield event["contentBlockDelta"]["delta"]["text"]


class BotoInvoke(Boto):
    def request(self, model: str, prompt: str = "hi") -> Json:
        body = {"anthropic_version": "bedrock-2023-05-31", "messages": messages(prompt)}
        return {"modelId": model, "body": json.dumps(body)}

    def ask(self, model: str, prompt: str = "hi") -> Any:
        reply = self.client.invoke_model(**self.request(model, prompt))
        return json.load(reply["body"])["content"][0]["text"]

    def events(self, model: str) -> Iterator[Json]:
        for event in self.client.invoke_model_with_response_stream(**self.request(model))["body"]:
            yield json.loads(event["chunk"]["bytes"])

    def stream(self, model: str) -> Iterator[str | None]:
        for event in self.events(model):
            if event["type"] == "content_block_delta":
                yield event["delta"]["text"]


class CloudAnthropic(Anthropic):
    refusal_error = anthropic.ServiceUnavailableError
    timeout_error = (anthropic.GatewayTimeoutError, anthropic.RequestTimeoutError)
    throttling_error = anthropic.RateLimitError
    stream_error = anthropic.APIStatusError

    def __init__(self, url: str, key: str = KEY, retries: bool = False) -> None:
        max_retries = anthropic.DEFAULT_MAX_RETRIES if retries else 0
        self.client = self.connect(url, key, timeout=PATIENCE, max_retries=max_retries)

    def connect(self, url: str, key: str, **options: Any) -> Any:
        raise NotImplementedError

    def assert_clean(self, error: Any) -> None:
        assert isinstance(error, anthropic.APIStatusError)
        assert error.body.get("error", error.body)["message"]

    def headers(self, error: Any) -> Any:
        return error.response.headers


class AnthropicBedrock(CloudAnthropic):
    def connect(self, url: str, key: str, **options: Any) -> Any:
        return anthropic.AnthropicBedrock(
            base_url=url, aws_access_key=key, aws_secret_key=SECRET, aws_region=REGION, **options
        )


class AnthropicVertex(CloudAnthropic):
    def connect(self, url: str, key: str, **options: Any) -> Any:
        return anthropic.AnthropicVertex(
            base_url=f"{url}/v1", access_token=key, project_id=PROJECT, region=LOCATION, **options
        )


class GeminiVertex(Gemini):
    refusal_error = timeout_error = stream_error = genai.errors.ServerError
    throttling_error = genai.errors.ClientError

    def __init__(self, url: str, key: str = KEY, retries: bool = False) -> None:
        """This SDK's default is not to retry."""
        self.client = genai.Client(
            vertexai=True,
            project=PROJECT,
            location=LOCATION,
            credentials=Credentials(token=key),
            http_options={"base_url": url, "timeout": PATIENCE * 1000},
        )

    def headers(self, error: Any) -> Any:
        return error.response.headers


BEDROCK = [BotoConverse, BotoInvoke, AnthropicBedrock]
each_bedrock_api = pytest.mark.parametrize("api", BEDROCK)
each_cloud_api = pytest.mark.parametrize("api", [*BEDROCK, AnthropicVertex, GeminiVertex])
