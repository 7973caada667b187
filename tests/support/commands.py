"""Commands that run to their end."""

import subprocess
from collections.abc import Mapping
from pathlib import Path

Argument = str | Path
Variables = Mapping[str, str]


class CommandError(Exception):
    pass


def attempt(
    *command: Argument, stdin: str = "", env: Variables | None = None, timeout: float = 120
) -> subprocess.CompletedProcess[str]:
    """Leaves the exit code to the caller."""
    return subprocess.run(
        command, input=stdin, env=env, capture_output=True, text=True, timeout=timeout, check=False
    )


def run(
    *command: Argument, stdin: str = "", env: Variables | None = None, timeout: float = 120
) -> str:
    """The output of a command that must succeed."""
    done = attempt(*command, stdin=stdin, env=env, timeout=timeout)
    if done.returncode:
        # Without the arguments, in which a test could find the word that it expects of the error.
        raise CommandError(f"{command[0]} failed: {done.stdout}{done.stderr}")
    return done.stdout
