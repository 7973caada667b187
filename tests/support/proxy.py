"""The binary under test: starting it, configuring it, and asking what it has seen."""

import json
import os
from pathlib import Path
from subprocess import CompletedProcess

from tests.support.commands import Argument, Variables, attempt
from tests.support.documents import Json
from tests.support.http import Response, fetch
from tests.support.metrics import samples_of
from tests.support.paths import BINARY
from tests.support.process import Process
from tests.support.waiting import PATIENCE, wait_until

FREE_PORTS = {"proxy": "127.0.0.1:0", "admin": "127.0.0.1:0"}
# A written `recovery_timeout` turns early probes off, so an open circuit refuses every call.
STAYS_OPEN = {"recovery_timeout": "60s"}
AT_ONCE = {**STAYS_OPEN, "failure_threshold": 1}


def fuseline(
    *arguments: Argument, code: int = 0, stdin: str = "", **variables: str
) -> CompletedProcess[str]:
    """Runs a subcommand, which must exit with `code`."""
    env = {**os.environ, **variables}
    done = attempt(BINARY, *arguments, stdin=stdin, env=env, timeout=PATIENCE * 3)
    assert done.returncode == code, done.stdout + done.stderr
    return done


class Fuseline(Process):
    """A running sidecar, whatever its command. As a context manager, it must last to the end."""

    def __init__(
        self, *command: Argument, env: Variables | None = None, status_listener: str = "admin"
    ) -> None:
        super().__init__(*command, env=env)
        self._listeners = self.wait_until_listening()
        self.port = self.port_of("proxy")
        self.url = self.url_of("up")
        self.status_url = f"http://127.0.0.1:{self.port_of(status_listener)}"

    def __exit__(self, *_: object) -> None:
        survived = self.running or self.ended
        super().__exit__()
        assert survived, "the proxy exited"

    def port_of(self, listener: str) -> int:
        return int(self._listeners[listener].rpartition(":")[2])

    def url_of(self, upstream: str) -> str:
        return f"http://{self._listeners['proxy']}/{upstream}"

    def _fetch(self, path: str) -> Response:
        return fetch(self.status_url + path)

    def get(self, path: str) -> str:
        """A status route, which must answer 200."""
        response = self._fetch(path)
        assert response.status == 200, response
        return response.text

    def health(self) -> Json:
        health: Json = json.loads(self.get("/health"))
        return health

    def config_hash(self) -> str:
        return str(self.health()["config"]["hash"])

    def ready(self) -> bool:
        ready: bool = self._fetch("/ready").json()["ready"]
        return ready

    def wait_for_circuit(self, name: str, **fields: object) -> None:
        """A caller can have its answer a moment before the verdict is recorded."""
        circuit: Json = {}

        def reached() -> bool:
            circuit.update(self.health()["breakers"].get(name, {}))
            return fields.items() <= circuit.items()

        try:
            wait_until(reached, f"{name} to have {fields}")
        except AssertionError as error:
            error.add_note(f"it has {circuit}")
            raise

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples that have these labels."""
        samples = samples_of(self.get("/metrics"), name)
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def failures(self) -> float:
        """Counted once no call is in flight, so that no verdict is still to come."""
        wait_until(lambda: self.metric("fuseline_in_flight_requests") == 0, "calls to end")
        return self.metric("fuseline_circuit_breaker_failures_total")


class Proxy(Fuseline):
    """Fuseline with one upstream, named `up`, on free ports, and a file that a test can edit."""

    def __init__(self, folder: Path, upstream: Json, sections: Json, *flags: Argument) -> None:
        assert BINARY.exists(), f"{BINARY} is missing: run cargo build, or set FUSELINE_BIN"
        self._file = folder / "fuseline.yaml"
        self._config: Json = {"listen": FREE_PORTS, "upstreams": {"up": upstream}}
        self.edit(**sections)
        super().__init__(BINARY, "run", "--config", self._file, "--log-level", "debug", *flags)

    def text(self) -> str:
        return self._file.read_text()

    def rewrite(self, text: str) -> None:
        draft = self._file.with_suffix(".draft")
        draft.write_text(text)
        draft.replace(self._file)

    def edit(self, **sections: object) -> None:
        """Replaces these top-level keys, and does not expect the edit to be accepted."""
        self._config.update(sections)
        self.rewrite(json.dumps(self._config, indent=2))

    def reload(self, **sections: object) -> None:
        """Replaces these top-level keys, and waits until they are in force."""
        before = self.config_hash()
        self.edit(**sections)
        wait_until(lambda: self.config_hash() != before, "the reload")

    def reconfigure(self, **settings: object) -> None:
        """Replaces these keys of the upstream, and waits until they are in force."""
        self._config["upstreams"]["up"].update(settings)
        self.reload()
