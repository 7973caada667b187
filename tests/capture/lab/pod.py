"""The pod: an init container's rules, the sidecar and the app, each with its own privileges."""

import json
import os
import socket
import ssl
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage, HTTPResponse

from lab.image import environment
from lab.network import HOSTS, run
from support.process import PATIENCE, Process
from support.proxy import Proxy

SIDECAR_UID, APP_UID = 7470, 1000
TRANSPARENT_PORT = 7471


def as_user(uid, capabilities="-all"):
    identity = (f"--reuid={uid}", f"--regid={uid}", "--clear-groups")
    return ("setpriv", *identity, "--inh-caps=-all", f"--bounding-set={capabilities}")


class Sidecar(Proxy):
    def __init__(self, namespace, command, env):
        self._namespace = namespace
        Process.__init__(self, *namespace.command(*as_user(SIDECAR_UID), *command), env=env)
        self._admin = self.wait_until_listening()["admin"]

    def _get(self, path):
        admin = HTTPConnection(self._admin, timeout=PATIENCE)
        with self._namespace.entered(), closing(admin):
            admin.request("GET", path)
            return admin.getresponse().read().decode()


@dataclass
class Answer:
    status: int
    headers: HTTPMessage
    body: dict

    @property
    def refusal(self):
        return self.status, self.headers["x-fuseline-reason"]


def get(connection, host, path="/"):
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
    with HTTPResponse(connection) as response:
        response.begin()
        return Answer(response.status, response.headers, json.loads(response.read()))


def read_line(connection):
    with connection.makefile("rb", buffering=0) as stream:
        return stream.readline()


def assert_closed(connection):
    """The other side ends the connection without a byte, whether cleanly or by a reset."""
    try:
        received = connection.recv(100)
    except ConnectionResetError:
        return
    assert received == b""


class Pod:
    def __init__(self, namespace, image, folder, cleanup):
        self._namespace, self._image, self._cleanup = namespace, image, cleanup
        os.chown(folder, SIDECAR_UID, SIDECAR_UID)
        folder.chmod(0o755)
        self._config = folder / "fuseline.yaml"
        self.ca_dir = folder / "ca"
        self.bundle = folder / "bundle.pem"
        self.sidecar = None

    def start(self, upstreams=None, **sections):
        """Starts the sidecar with this configuration, and captures everything."""
        listen = {"proxy": "127.0.0.1:0", "admin": "127.0.0.1:0"}
        listen["transparent"] = f"[::]:{TRANSPARENT_PORT}"
        config = {"listen": listen, "upstreams": upstreams or {}, **sections}
        self._config.write_text(json.dumps(config, indent=2))
        self.redirect()
        return self.start_sidecar()

    def start_sidecar(self):
        command = [self._image.binary, "run", "--config", self._config, "--log-level", "debug"]
        command += ["--ca-dir", self.ca_dir, "--trust-bundle", self.bundle]
        env = environment(SSL_CERT_FILE=str(self._image.roots))
        self.sidecar = self._cleanup.process(Sidecar(self._namespace, command, env))
        return self.sidecar

    def redirect(self, *flags, capabilities="-all,+net_admin"):
        self._run(*as_user(0, capabilities), self._image.binary, "redirect", *flags)

    def nft(self, *arguments):
        return self._run("nft", *arguments)

    def run_as_app(self, *command):
        return self._run(*as_user(APP_UID), *command)

    def _run(self, *command):
        return run(*self._namespace.command(*command), env=environment())

    def start_app(self, script, *arguments):
        """The bundle is all that the app is told: it has no proxy variable and no local URL."""
        image = self._image
        env = environment(SSL_CERT_FILE=str(self.bundle), **image.python_env)
        command = (*as_user(APP_UID), image.python, image.tests / script, *arguments)
        return self._cleanup.process(Process(*self._namespace.command(*command), env=env))

    def dial(self, host, port):
        """A connection of the app's, to a name in the hosts file or to an address."""
        address = HOSTS.get(host, host)
        with self._namespace.entered(APP_UID):
            connection = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
        self._cleanup.enter_context(connection)
        connection.settimeout(PATIENCE)
        connection.connect((address, port))
        return connection

    def dial_tls(self, host, port=443, address=None, trust=None, alpn=("http/1.1",)):
        context = ssl.create_default_context(cafile=trust or self.bundle)
        context.set_alpn_protocols(alpn)
        secured = context.wrap_socket(self.dial(address or host, port), server_hostname=host)
        return self._cleanup.enter_context(secured)

    def http(self, host, port=80, path="/", address=None):
        with self.dial(address or host, port) as connection:
            return get(connection, host if port == 80 else f"{host}:{port}", path)

    def https(self, host, **options):
        with self.dial_tls(host, **options) as connection:
            return get(connection, host)
