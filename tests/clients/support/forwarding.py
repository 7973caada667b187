"""An app that knows Fuseline only from its proxy variables, and the network around it.

Only Fuseline can resolve the `.test` names, so a call that went around it would fail.
"""

import json
import os
import socket
import ssl
import subprocess
from base64 import b64encode
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from support.llm_stand_in import StandIn
from support.mcp_clients import McpClient, start_driver
from support.peers import CorporateProxy, NameServer, Peer, PublicCa, Site, relay_to
from support.process import PATIENCE
from support.proxy import STAYS_OPEN, Proxy

AT_ONCE = {**STAYS_OPEN, "failure_threshold": 1}


@dataclass
class Answer:
    """`status` is 0 if no response came. `tunnel` is the status of CONNECT, if there was one."""

    exit_code: int
    status: int
    tunnel: int
    version: str
    headers: dict
    body: str

    @property
    def refusal(self):
        return self.status or self.tunnel, self.headers.get("x-fuseline-reason")


class Sidecar(Proxy):
    def __init__(self, folder, sections, with_ca):
        self.ca_dir, self.bundle = folder / "ca", folder / "bundle.pem"
        flags = ("--ca-dir", self.ca_dir, "--trust-bundle", self.bundle) if with_ca else ()
        super().__init__(folder, {}, sections, *flags)

    def circuits(self):
        return set(self.health()["breakers"])

    def app_variables(self, trust=None):
        address = f"http://127.0.0.1:{self.port}"
        # curl reads http_proxy only in lower case.
        variables = dict.fromkeys(["HTTP_PROXY", "HTTPS_PROXY", "http_proxy"], address)
        if (trust := trust or self.bundle).exists():
            names = ["SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "CURL_CA_BUNDLE"]
            variables |= dict.fromkeys(names, str(trust))
        return {**variables, "NO_PROXY": "", "NODE_USE_ENV_PROXY": "1"}

    @contextmanager
    def as_proxy(self):
        """Clients read the variables when they are made. The tests' own calls must not."""
        with pytest.MonkeyPatch.context() as patch:
            for name, value in self.app_variables().items():
                patch.setenv(name, value)
            yield

    def curl(self, url, *options, trust=None):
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

    def certificate(self, url, trust, server_name=None):
        """The certificate at the end of a tunnel, which must verify against `trust` alone."""
        url = urlsplit(url)
        context = ssl.create_default_context(cafile=trust)
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)) as tunnel:
            tunnel.set_tunnel(url.hostname, url.port or 443)
            tunnel.connect()
            name = server_name or url.hostname
            with context.wrap_socket(tunnel.sock, server_hostname=name) as secured:
                return secured.getpeercert(binary_form=True)


class Network:
    """Starts a test's servers and clients, and leaves their ending to `cleanup`."""

    def __init__(self, folder, cleanup):
        self.folder = folder
        self.cleanup = cleanup
        self._names = self._own(NameServer())

    def _own(self, server):
        self.cleanup.callback(server.stop)
        return server

    @cached_property
    def public_ca(self):
        return PublicCa(self.folder)

    def site(self, tls=False):
        return self._own(Peer(Site, self.public_ca.server_context if tls else None))

    def provider(self):
        return self._own(StandIn())

    def behind_tls(self, url):
        return self._own(Peer(relay_to(urlsplit(url).port), self.public_ca.server_context))

    def corporate_proxy(self, credentials=None):
        proxy = self._own(Peer(CorporateProxy))
        proxy.authorization = credentials and f"Basic {b64encode(credentials.encode()).decode()}"
        return proxy

    def dead_port(self):
        """Held, so that nothing else can come to listen there."""
        holder = self.cleanup.enter_context(socket.socket())
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def verified(self, url, **settings):
        return {"url": url, "tls": {"ca_file": str(self.public_ca.file)}, **settings}

    def intercepted(self, url, **settings):
        upstream = self.verified(url, **settings)
        upstream["tls"]["intercept"] = True
        return upstream

    def sidecar(self, upstreams, with_ca=True, **sections):
        dns = {"servers": [f"127.0.0.1:{self._names.port}"], "search": []}
        sidecar = Sidecar(self.folder, {"upstreams": upstreams, "dns": dns, **sections}, with_ca)
        self.cleanup.callback(self._end, sidecar)
        return sidecar

    @staticmethod
    def _end(sidecar):
        survived = sidecar.running or sidecar.killed
        sidecar.kill()
        print(sidecar.tail())
        assert survived, "the proxy exited"

    def mcp_client(self, sidecar, setup, url):
        with sidecar.as_proxy():
            driver = start_driver(setup.sdk)
        self.cleanup.callback(driver.kill)
        client = McpClient(driver, setup, url)
        client.connect()
        return client
