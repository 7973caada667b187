"""The binary under test."""

import json
import os
import re
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

from support.process import PATIENCE, ROOT, Process, wait_until

BINARY = Path(os.environ.get("FUSELINE_BIN") or ROOT / "target/debug/fuseline").resolve()

# A written `recovery_timeout` turns early probes off, so an open circuit refuses every call.
STAYS_OPEN = {"recovery_timeout": "60s"}


class Proxy(Process):
    """Fuseline with one upstream, named `up`, on free ports."""

    def __init__(self, folder, upstream, sections, *flags):
        assert BINARY.exists(), f"{BINARY} is missing: run cargo build, or set FUSELINE_BIN"
        self._file = folder / "fuseline.yaml"
        self._config = {
            "listen": {"proxy": "127.0.0.1:0", "admin": "127.0.0.1:0"},
            "upstreams": {"up": upstream},
            **sections,
        }
        self._save()
        super().__init__(BINARY, "run", "--config", self._file, "--log-level", "debug", *flags)
        listening = self.wait_until_listening()
        self.port = int(listening["proxy"].rpartition(":")[2])
        self.url = f"http://{listening['proxy']}/up"
        self._admin = f"http://{listening['admin']}"

    def _save(self):
        draft = self._file.with_suffix(".draft")
        draft.write_text(json.dumps(self._config, indent=2))
        draft.replace(self._file)

    def reconfigure(self, **settings):
        """Replaces these keys of the upstream, and waits until they are in force."""
        self._config["upstreams"]["up"].update(settings)
        self.reload()

    def reload(self, **sections):
        """Replaces these top-level keys, and waits until they are in force."""
        before = self.health()["config"]["hash"]
        self._config.update(sections)
        self._save()
        wait_until(lambda: self.health()["config"]["hash"] != before, "the reload")

    def _get(self, path):
        with urlopen(self._admin + path, timeout=PATIENCE) as response:
            return response.read().decode()

    def health(self):
        return json.loads(self._get("/health"))

    def ready(self):
        try:
            return json.loads(self._get("/ready"))["ready"]
        except HTTPError as refusal:
            with refusal:
                return json.load(refusal)["ready"]

    def wait_for_circuit(self, name, **fields):
        """A caller can have its answer a moment before the verdict is recorded."""
        circuit = {}

        def reached():
            circuit.update(self.health()["breakers"].get(name, {}))
            return fields.items() <= circuit.items()

        try:
            wait_until(reached, f"{name} to have {fields}")
        except AssertionError as error:
            error.add_note(f"it has {circuit}")
            raise

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        samples = re.findall(rf"^{name}(?:\{{(.*)\}})? (\S+)$", self._get("/metrics"), re.M)
        return sum(
            float(value)
            for text, value in samples
            if labels.items() <= dict(re.findall(r'(\w+)="([^"]*)"', text)).items()
        )

    def failures(self):
        """Counted once no call is in flight, so that no verdict is still to come."""
        wait_until(lambda: self.metric("fuseline_in_flight_requests") == 0, "calls to end")
        return self.metric("fuseline_circuit_breaker_failures_total")
