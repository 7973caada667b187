"""Child processes that report in JSON lines, and waiting for what they report."""

import json
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from tests.support.commands import Argument, Variables
from tests.support.documents import Json
from tests.support.paths import ROOT
from tests.support.waiting import PATIENCE, T, wait_until


def python_program(name: str, python: Argument = sys.executable) -> list[Argument]:
    """The command for a module of `programs`, to be run in the folder that holds `tests`."""
    return [python, "-m", f"tests.support.programs.{name}"]


def memory_of(pid: int, field: str) -> int:
    """Bytes, by a field of the process's status in /proc."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+) kB", status)[0]) * 1024


class Process:
    """As a context manager, it is killed at the end and leaves its last lines in the report."""

    def __init__(self, *command: Argument, env: Variables | None = None, cwd: Path = ROOT) -> None:
        self._output: list[str] = []
        self._records: list[Json] = []
        # Whether the test itself has ended it.
        self.ended = False
        self._child = subprocess.Popen(
            command,
            env=env,
            cwd=cwd,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert self._child.stdin
        assert self._child.stdout
        self._stdin, self._stdout = self._child.stdin, self._child.stdout
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        print(self.tail())

    def _read(self) -> None:
        for line in self._stdout:
            self._output.append(line)
            try:
                record = json.loads(line)
            except ValueError:
                continue
            if isinstance(record, dict):
                self._records.append(record)

    @property
    def running(self) -> bool:
        return self._reader.is_alive()

    def output(self) -> str:
        return "".join(self._output)

    def tail(self) -> str:
        return "".join(line[:400].rstrip() + "\n" for line in self._output[-40:])

    def records(self, **fields: object) -> list[Json]:
        """The lines so far that have all of these fields."""
        return [record for record in self._records if fields.items() <= record.items()]

    def _wait(self, find: Callable[[], T], what: object) -> T:
        def seen() -> T:
            running = self.running
            found = find()
            assert found or running, f"exited before reporting {what}"
            return found

        try:
            return wait_until(seen, what)
        except AssertionError as error:
            error.add_note(f"{self._child.args!r} last wrote:\n{self.tail()}")
            raise

    def wait_for(self, **fields: object) -> Json:
        return self._wait(lambda: self.records(**fields), fields)[0]

    def wait_for_text(self, text: str) -> None:
        self._wait(lambda: text in self.output(), repr(text))

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Kills it if its start fails, since nobody owns it yet."""
        try:
            yield
        except BaseException:
            self.kill()
            raise

    def wait_until_listening(self) -> Json:
        with self.starting():
            return self.wait_for(message="listening")

    def send(self, **fields: object) -> None:
        print(json.dumps(fields), file=self._stdin, flush=True)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """The kernel still accepts its connections, but nothing answers them."""
        self._child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._child.send_signal(signal.SIGCONT)

    def terminate(self) -> int:
        """Asks it to end, and returns its exit code."""
        self.ended = True
        self._child.terminate()
        return self._child.wait(PATIENCE)

    def kill(self) -> None:
        self.ended = True
        self._child.kill()
        self._child.wait()
        self._reader.join()
        self._stdout.close()
        self._stdin.close()
