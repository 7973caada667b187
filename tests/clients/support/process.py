"""Child processes that report in JSON lines, and waiting for what they report."""

import json
import signal
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

SUITE = Path(__file__).resolve().parents[1]
ROOT = SUITE.parents[1]
TOOLS = ROOT / ".tools"
NODE_MODULES = TOOLS / "node-clients/node_modules"

# Far above what a busy machine needs, and below the 60 s after which the SDKs give up by
# themselves: a client that was left waiting fails the test.
PATIENCE = 20


def wait_until(condition, what):
    """Returns the first truthy value of `condition()`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


def installed(path):
    assert path.exists(), f"{path} is missing: run scripts/tool python-clients node-clients"
    return path


def node():
    ours = TOOLS / "bin/node"
    return ours if ours.exists() else "node"


class Process:
    def __init__(self, *command, env=None):
        self._output = []
        self._records = []
        self.killed = False
        self._child = subprocess.Popen(
            command,
            env=env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self._child.stdout:
            self._output.append(line)
            try:
                record = json.loads(line)
            except ValueError:
                continue
            if isinstance(record, dict):
                self._records.append(record)

    @property
    def running(self):
        return self._reader.is_alive()

    def output(self):
        return "".join(self._output)

    def tail(self):
        return "".join(line[:400].rstrip() + "\n" for line in self._output[-40:])

    def records(self, **fields):
        """The lines so far that have all of these fields."""
        return [record for record in self._records if fields.items() <= record.items()]

    def wait_for(self, **fields):
        def seen():
            running = self.running
            found = self.records(**fields)
            assert found or running, f"exited before reporting {fields}"
            return found

        try:
            return wait_until(seen, fields)[0]
        except AssertionError as error:
            error.add_note(f"{self._child.args} last wrote:\n{self.tail()}")
            raise

    def wait_until_listening(self):
        try:
            return self.wait_for(message="listening")
        except BaseException:
            self.kill()
            raise

    def send(self, **fields):
        print(json.dumps(fields), file=self._child.stdin, flush=True)

    @contextmanager
    def frozen(self):
        """The kernel still accepts its connections, but nothing answers them."""
        self._child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._child.send_signal(signal.SIGCONT)

    def kill(self):
        self.killed = True
        self._child.kill()
        self._child.wait()
        self._reader.join()
        self._child.stdout.close()
        self._child.stdin.close()
