"""Where the checkout, the binary and the tools are. A tool that is missing fails its test."""

import os
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TOOLS = ROOT / ".tools"
PROGRAMS = ROOT / "tests/support/programs"


def binary(profile: str) -> Path:
    """`FUSELINE_BIN`, or else what Cargo builds with this profile."""
    if chosen := os.environ.get("FUSELINE_BIN"):
        return Path(shutil.which(chosen) or chosen).resolve()
    return Path(
        os.environ.get("CARGO_TARGET_DIR") or ROOT / "target", profile, "fuseline"
    ).resolve()


BINARY = binary("debug")


def installed(tool: str, file: str) -> Path:
    """A file of our own pinned copy of the tool."""
    path = TOOLS / tool / file
    assert path.exists(), f"{path} is missing: run scripts/tool {tool}"
    return path


def on_path(tool: str) -> str:
    path = shutil.which(tool)
    assert path, f"{tool} is missing: run scripts/tool {tool}"
    return path
