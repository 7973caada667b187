"""The pod: an init container's rules, the sidecar and the app, each with its own privileges."""

import json
import os
import socket
import ssl
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from http.client import HTTPMessage, HTTPResponse
from pathlib import Path
from typing import Any

from tests.support.capture.image import Image
from tests.support.capture.network import HOSTS, Namespace
from tests.support.commands import Argument, Variables, run
from tests.support.documents import Json
from tests.support.environment import bare_environment
from tests.support.http import Response
from tests.support.process import Process, python_program
from tests.support.proxy import FREE_PORTS, Fuseline
from tests.support.waiting import PATIENCE

SIDECAR_UID, APP_UID = 7470, 1000
TRANSPARENT_PORT = 7471


def as_user(uid: int, capabilities: str = "-all") -> tuple[str, ...]:
    identity = (f"--reuid={uid}", f"--regid={uid}", "--clear-groups")
    return ("setpriv", *identity, "--inh-caps=-all", f"--bounding-set={capabilities}")


class Sidecar(Fuseline):
    def __init__(self, namespace: Namespace, command: Sequence[Argument], env: Variables) -> None:
        self._namespace = namespace
        super().__init__(*namespace.command(*as_user(SIDECAR_UID), *command), env=env)

    def _fetch(self, path: str) -> Response:
        with self._namespace.entered():
            return super()._fetch(path)


@dataclass
class Answer:
    status: int
    headers: HTTPMessage
    body: Json

    @property
    def refusal(self) -> tuple[int, str | None]:
        return self.status, self.headers["x-fuseline-reason"]


def get(connection: socket.socket, host: str, path: str = "/") -> Answer:
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
    with HTTPResponse(connection) as response:
        response.begin()
        return Answer(response.status, response.headers, json.loads(response.read()))


def read_line(connection: socket.socket) -> bytes:
    with connection.makefile("rb", buffering=0) as stream:
        return stream.readline()


def assert_closed(connection: socket.socket) -> None:
    """The other side ends the connection without a byte, whether cleanly or by a reset."""
    try:
        received = connection.recv(100)
    except ConnectionResetError:
        return
    assert received == b""


class Pod:
    def __init__(
        self, namespace: Namespace, image: Image, folder: Path, cleanup: ExitStack
    ) -> None:
        self._namespace, self._image, self._cleanup = namespace, image, cleanup
        os.chown(folder, SIDECAR_UID, SIDECAR_UID)
        folder.chmod(0o755)
        self._config = folder / "fuseline.yaml"
        self.ca_dir = folder / "ca"
        self.bundle = folder / "bundle.pem"
        self.sidecar: Sidecar | None = None

    def start(self, upstreams: Json | None = None, **sections: object) -> Sidecar:
        """Starts the sidecar with this configuration, and captures everything."""
        listen = {**FREE_PORTS, "transparent": f"[::]:{TRANSPARENT_PORT}"}
        config = {"listen": listen, "upstreams": upstreams or {}, **sections}
        self._config.write_text(json.dumps(config, indent=2))
        self.redirect()
        return self.start_sidecar()

    def start_sidecar(self) -> Sidecar:
        command: list[Argument] = [self._image.binary, "run", "--config", self._config]
        command += ["--log-level", "debug"]
        command += ["--ca-dir", self.ca_dir, "--trust-bundle", self.bundle]
        env = bare_environment(SSL_CERT_FILE=str(self._image.roots))
        self.sidecar = self._cleanup.enter_context(Sidecar(self._namespace, command, env))
        return self.sidecar

    def redirect(self, *flags: Argument, capabilities: str = "-all,+net_admin") -> None:
        self._run(*as_user(0, capabilities), self._image.binary, "redirect", *flags)

    def nft(self, *arguments: Argument) -> str:
        return self._run("nft", *arguments)

    def run_as_app(self, *command: Argument) -> str:
        return self._run(*as_user(APP_UID), *command)

    def _run(self, *command: Argument) -> str:
        return run(*self._namespace.command(*command), env=bare_environment(), timeout=PATIENCE)

    def start_app(self, program: str, *arguments: Argument) -> Process:
        """The bundle is all that the app is told: it has no proxy variable and no local URL."""
        image = self._image
        env = bare_environment(SSL_CERT_FILE=str(self.bundle), **image.python_env)
        command = (*as_user(APP_UID), *python_program(program, image.python), *arguments)
        app = Process(*self._namespace.command(*command), env=env, cwd=image.folder)
        return self._cleanup.enter_context(app)

    def dial(self, host: str, port: int) -> socket.socket:
        """A connection of the app's, to a name in the hosts file or to an address."""
        address = HOSTS.get(host, host)
        with self._namespace.entered(APP_UID):
            connection = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
        self._cleanup.enter_context(connection)
        connection.settimeout(PATIENCE)
        connection.connect((address, port))
        return connection

    def dial_tls(
        self,
        host: str,
        port: int = 443,
        address: str | None = None,
        trust: Path | None = None,
        alpn: Sequence[str] = ("http/1.1",),
    ) -> ssl.SSLSocket:
        context = ssl.create_default_context(cafile=trust or self.bundle)
        context.set_alpn_protocols(alpn)
        secured = context.wrap_socket(self.dial(address or host, port), server_hostname=host)
        return self._cleanup.enter_context(secured)

    def http(
        self, host: str, port: int = 80, path: str = "/", address: str | None = None
    ) -> Answer:
        with self.dial(address or host, port) as connection:
            return get(connection, host if port == 80 else f"{host}:{port}", path)

    def https(self, host: str, **options: Any) -> Answer:
        with self.dial_tls(host, **options) as connection:
            return get(connection, host)
