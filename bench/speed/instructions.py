"""Counts the instructions of a small tool call with callgrind. Unlike a time, it does not drift.

An argument names a file to save the profile in, for `callgrind_annotate`.
"""

import os
import re
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

from tests.support.environment import clean_environment
from tests.support.paths import binary
from tests.support.ports import free_ports

from . import load, upstreams
from .processes import BenchError, serving
from .proxies import fuseline

FEW_CALLS = 500
MANY_CALLS = 2500


def run(program: str, tools: upstreams.Tools, core: int, calls: int, profile: Path) -> int:
    """The instructions of a whole process that carries this many calls on one connection."""
    port, admin = free_ports(2)
    command = fuseline(profile.parent, port, tools.port, program, admin)
    callgrind = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={profile}"]
    with serving([*callgrind, *command, "--shutdown-delay", "0s"], core, port, admin) as proxy:
        before = tools.calls()
        load.paced(port, load.tool_call(), calls, b"3 results")
        load.expect_calls(tools, before, calls)
        # Callgrind writes its totals when the process ends by itself.
        os.kill(proxy.pid, signal.SIGTERM)
        deadline = time.monotonic() + 60
        while not (totals := re.search(r"^totals: (\d+)", read(profile), re.MULTILINE)):
            if time.monotonic() > deadline:
                raise BenchError("callgrind wrote no profile")
            time.sleep(0.1)
    return int(totals[1])


def read(path: Path) -> str:
    return path.read_text() if path.exists() else ""


def main() -> None:
    program = str(binary("release"))
    clean_environment()
    for command in ("valgrind", "nginx", "taskset"):
        if not shutil.which(command):
            raise BenchError(f"{command} is missing")
    cores = sorted(os.sched_getaffinity(0))
    with upstreams.tools(cores[0]) as tools, tempfile.TemporaryDirectory() as folder:
        # The difference leaves out the start and the end of the process.
        few = run(program, tools, cores[-1], FEW_CALLS, Path(folder, "few"))
        many = run(program, tools, cores[-1], MANY_CALLS, Path(folder, "many"))
        if len(sys.argv) > 1:
            shutil.copy(Path(folder, "many"), sys.argv[1])
    print(f"{(many - few) / (MANY_CALLS - FEW_CALLS):,.0f} instructions for each small tool call")


if __name__ == "__main__":
    try:
        main()
    except BenchError as error:
        sys.exit(f"bench.speed.instructions: {error}")
