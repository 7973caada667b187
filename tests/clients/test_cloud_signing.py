"""A call that is signed with SigV4, and routed by host, still verifies at the server."""

import re

import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from tests.support.llm.cloud_clients import (
    ARN,
    KEY,
    REGION,
    SECRET,
    AnthropicBedrock,
    BotoConverse,
    BotoInvoke,
)
from tests.support.llm.cloud_stand_in import CloudHandler, CloudStandIn
from tests.support.llm.formats import TEXT
from tests.support.llm.reading import read


class Verifying(CloudHandler):
    """Signs what arrived once more, as AWS does, and refuses it if the signatures differ."""

    def answer(self, body):
        claim = re.search(r"SignedHeaders=(\S+), Signature=(\w+)", self.headers["authorization"])
        names = claim[1].split(";")
        self.server.signed_headers = names
        headers = {name: ",".join(self.headers.get_all(name, [])) for name in names}
        request = AWSRequest("POST", f"http://{headers['host']}{self.path}", headers, body)
        request.context["timestamp"] = self.headers["x-amz-date"]
        signer = SigV4Auth(Credentials(KEY, SECRET), "bedrock", REGION)
        text = signer.string_to_sign(request, signer.canonical_request(request))
        if signer.signature(text, request) == claim[2]:
            super().answer(body)
        else:
            self.refuse(403, "InvalidSignatureException", None)


@pytest.fixture
def provider(cleanup):
    return cleanup.enter_context(CloudStandIn(Verifying))


def set_accept_encoding(api, stage, value):
    def set_header(request, **_):
        request.headers["Accept-Encoding"] = value

    api.client.meta.events.register(stage, set_header)


def boto_signing_accept_encoding(url):
    api = BotoConverse(url)
    set_accept_encoding(api, "before-sign", "gzip")
    return api


def test_the_stand_in_notices_a_changed_header(provider):
    api = boto_signing_accept_encoding(provider.url)
    assert api.ask(ARN) == TEXT

    set_accept_encoding(api, "before-send", "identity")

    with pytest.raises(api.error_type, match="InvalidSignatureException"):
        api.ask(ARN)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    ("api", "signs_accept_encoding"),
    [
        (BotoConverse, False),
        (BotoInvoke, False),
        (boto_signing_accept_encoding, True),
        (AnthropicBedrock, True),
    ],
)
def test_a_signed_call_verifies(net, provider, scheme, api, signs_accept_encoding):
    if scheme == "https":
        url = net.behind_tls(provider.url).dns_url()
        sidecar = net.sidecar({"aws": net.intercepted(url)})
    else:
        url = f"http://api.test:{provider.port}"
        sidecar = net.sidecar({"aws": {"url": url}})
    with sidecar.as_proxy():
        client = api(url)
        answers = client.ask(ARN), read(client, ARN)

    assert answers == (TEXT, TEXT)
    assert ("accept-encoding" in provider.signed_headers) == signs_accept_encoding
    assert sidecar.failures() == 0
    sidecar.wait_for_circuit(f"aws/model/{ARN}", call_count=2)
