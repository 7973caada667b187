"""An app that knows Fuseline only from its proxy variables, and the network around it.

Only Fuseline can resolve the `.test` names, so a call that went around it would fail.
"""

import json
import os
import ssl
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.support.dns import NameServer
from tests.support.documents import Json
from tests.support.llm.stand_in import StandIn
from tests.support.mcp.clients import McpClient, Setup, start_driver
from tests.support.peers import CorporateProxy, PublicCa, Site, relay_to
from tests.support.ports import hold_port
from tests.support.proxy import Proxy
from tests.support.servers import Peer
from tests.support.waiting import PATIENCE


@dataclass
class Answer:
    """`status` is 0 if no response came. `tunnel` is the status of CONNECT, if there was one."""

    exit_code: int
    status: int
    tunnel: int
    version: str
    headers: dict[str, str]
    body: str

    @property
    def refusal(self) -> tuple[int, str | None]:
        return self.status or self.tunnel, self.headers.get("x-fuseline-reason")


class Sidecar(Proxy):
    def __init__(self, folder: Path, sections: Json, with_ca: bool) -> None:
        self.ca_dir, self.bundle = folder / "ca", folder / "bundle.pem"
        flags = ("--ca-dir", self.ca_dir, "--trust-bundle", self.bundle) if with_ca else ()
        super().__init__(folder, {}, sections, *flags)

    def circuits(self) -> set[str]:
        return set(self.health()["breakers"])

    def app_variables(self, trust: Path | None = None) -> dict[str, str]:
        address = f"http://127.0.0.1:{self.port}"
        # curl reads http_proxy only in lower case.
        variables = dict.fromkeys(["HTTP_PROXY", "HTTPS_PROXY", "http_proxy"], address)
        if (trust := trust or self.bundle).exists():
            names = ["SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "CURL_CA_BUNDLE"]
            variables |= dict.fromkeys(names, str(trust))
        return {**variables, "NO_PROXY": "", "NODE_USE_ENV_PROXY": "1"}

    @contextmanager
    def as_proxy(self) -> Iterator[None]:
        """Clients read the variables when they are made. The tests' own calls must not."""
        with pytest.MonkeyPatch.context() as patch:
            for name, value in self.app_variables().items():
                patch.setenv(name, value)
            yield

    def curl(self, url: str, *options: str, trust: Path | None = None) -> Answer:
        command = ["curl", "--disable", "--silent", "--max-time", str(PATIENCE), *options]
        command += ["--dump-header", "-", "--write-out", "%{stderr}%{json}", url]
        env = {**os.environ, **self.app_variables(trust)}
        done = subprocess.run(command, env=env, capture_output=True, check=False)
        facts = json.loads(done.stderr)
        *heads, body = done.stdout.decode().split("\r\n\r\n")
        fields = (line.partition(": ") for head in heads for line in head.splitlines()[1:])
        headers = {name.lower(): value for name, _, value in fields}
        status, tunnel = int(facts["http_code"]), int(facts["http_connect"])
        return Answer(done.returncode, status, tunnel, str(facts["http_version"]), headers, body)

    def certificate(self, url: str, trust: Path, server_name: str | None = None) -> bytes | None:
        """The certificate at the end of a tunnel, which must verify against `trust` alone."""
        parts = urlsplit(url)
        host = str(parts.hostname)
        context = ssl.create_default_context(cafile=trust)
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)) as tunnel:
            tunnel.set_tunnel(host, parts.port or 443)
            tunnel.connect()
            name = server_name or host
            with context.wrap_socket(tunnel.sock, server_hostname=name) as secured:
                return secured.getpeercert(binary_form=True)


class Network:
    """Starts a test's servers and clients, and leaves their ending to `cleanup`."""

    def __init__(self, folder: Path, cleanup: ExitStack) -> None:
        self.folder = folder
        self.cleanup = cleanup
        self._names = self.cleanup.enter_context(NameServer())

    @cached_property
    def public_ca(self) -> PublicCa:
        return PublicCa(self.folder)

    def site(self, tls: bool = False) -> Peer:
        return self.cleanup.enter_context(
            Peer(Site, self.public_ca.server_context if tls else None)
        )

    def provider(self) -> StandIn:
        return self.cleanup.enter_context(StandIn())

    def behind_tls(self, url: str) -> Peer:
        return self.cleanup.enter_context(
            Peer(relay_to(urlsplit(url).port or 80), self.public_ca.server_context)
        )

    def corporate_proxy(self, credentials: str | None = None) -> CorporateProxy:
        return self.cleanup.enter_context(CorporateProxy(credentials))

    def dead_port(self) -> int:
        return hold_port(self.cleanup)

    def verified(self, url: str, **settings: object) -> Json:
        return {"url": url, "tls": {"ca_file": str(self.public_ca.file)}, **settings}

    def intercepted(self, url: str, **settings: object) -> Json:
        upstream = self.verified(url, **settings)
        upstream["tls"]["intercept"] = True
        return upstream

    def sidecar(self, upstreams: Json, with_ca: bool = True, **sections: object) -> Sidecar:
        dns = {"servers": [self._names.address], "search": []}
        sidecar = Sidecar(self.folder, {"upstreams": upstreams, "dns": dns, **sections}, with_ca)
        return self.cleanup.enter_context(sidecar)

    def mcp_client(self, sidecar: Sidecar, setup: Setup, url: str) -> McpClient:
        with sidecar.as_proxy():
            driver = start_driver(setup.sdk)
        self.cleanup.callback(driver.kill)
        client = McpClient(driver, setup, url)
        client.connect()
        return client
