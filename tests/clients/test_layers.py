"""The check on the layout of src/ finds each kind of breach."""

import shutil
import subprocess
import sys

import pytest

from tests.support.paths import ROOT


@pytest.mark.parametrize(
    ("file", "added", "complaint"),
    [
        ("src/http/sink.rs", "use crate::exchange::Payload;", "imports exchange"),
        ("src/http/sink.rs", "use crate::{clock, policy::{Calls, Seat}};", "imports policy"),
        ("src/http/sink.rs", "fn f() { crate::admin::g() }", "imports admin"),
        ("src/log/mod.rs", "use super::config;", "imports config"),
        ("src/log/span.rs", "use super::super::routing::Route;", "imports routing"),
        ("src/exchange/send.rs", "impl InFlight<'_> {\n}", "adds methods to InFlight"),
        ("src/exchange/mod.rs", "// For MCP.", "names a protocol"),
        ("src/unlisted.rs", "", "unlisted is in only one"),
    ],
)
def test_a_breach_fails_the_check(tmp_path, file, added, complaint):
    shutil.copytree(ROOT / "src", tmp_path / "src")
    shutil.copy(ROOT / "ARCHITECTURE.md", tmp_path)
    with (tmp_path / file).open("a") as source:
        source.write(f"\n{added}\n")
    check = [sys.executable, ROOT / "scripts/layers.py", tmp_path]
    result = subprocess.run(check, capture_output=True, text=True, check=False)
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    assert complaint in line
