"""The commands that need no running sidecar."""

import re
import textwrap

import pytest
import yaml

from tests.support.commands import run
from tests.support.proxy import fuseline
from tests.support.waiting import PATIENCE

LAYERED = """\
defaults: {breaker: {failure_threshold: 7}}
upstreams:
  up:
    url: http://user.test/mcp?key=hush
    headers: {authorization: hush}
    timeouts: {request: 9s}
    tools:
      "look*": {timeouts: {request: 5s}}
      lookup: {breaker: {failure_threshold: 2}}
    models:
      big: {timeouts: {first_token: 3s}}
"""
MANIFEST = """\
apiVersion: v1
kind: Namespace
metadata: {name: agents}
---
apiVersion: v1
kind: ConfigMap
data:
  fuseline.yaml: |
"""


def check(text, *flags, **options):
    return fuseline("check", "-", *flags, stdin=text, **options)


def manifest(*lines):
    config = ["upstreams:", "  up:", "    url: http://up.test", *(f"    {it}" for it in lines)]
    return MANIFEST + textwrap.indent("\n".join(config), "    ") + "\n"


def test_explain_prints_what_is_inherited_and_no_secret():
    text = check(LAYERED, "--explain", TOOL_CIRCUIT_BREAKER_RESET="45").stdout
    sections = dict(section.split("\n", 1) for section in text.split("\n\n")[1:])
    for name, settings in {
        "up": ["request 9s", "failure_threshold 7", " recovery_timeout 1m"],
        "up/tool/look*": ["request 5s", "failure_threshold 7", " recovery_timeout 45s"],
        "up/tool/lookup": ["request 5s", "failure_threshold 2"],
        "up/model/big": ["request 9s", "first_token 3s", " recovery_timeout 1m"],
    }.items():
        assert [it for it in settings if it not in sections[name]] == [], name
    assert "hush" not in text


def test_a_manifest_needs_none_of_its_pods_variables():
    text = manifest("headers: {authorization: '${ONLY_IN_THE_POD}'}", "timeouts: {request: 9s}")
    assert "request 9s" in check(text, "--explain").stdout
    listed = {"apiVersion": "v1", "kind": "List", "items": list(yaml.safe_load_all(text))}
    assert "ok (up)" in check(yaml.safe_dump(listed)).stdout


@pytest.mark.parametrize(
    ("setting", "code"), [("timeouts: {request: soon}", 1), ("timeouts: {request: 2h}", 0)]
)
def test_a_problem_in_a_manifest_has_the_manifests_line(setting, code):
    text = manifest(setting, "critical: true")
    line = text[: text.index(setting)].count("\n") + 1
    assert f"-:{line}: upstreams.up.timeouts.request" in check(text, code=code).stderr


def test_a_manifest_with_no_configuration_fails():
    assert "fuseline.yaml" in check(MANIFEST.partition("---")[0], code=1).stderr


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ("critical: true, breaker: {mode: observe}", "critical"),
        ("protocol: mcp, models: {big: {}}", "models.big"),
        ("protocol: http, tools: {lookup: {}}", "tools.lookup"),
        ("protocol: mcp, timeouts: {first_token: 1s}", "timeouts.first_token"),
        ("tools: {lookup: {idempotent: true}}", "tools.lookup.idempotent"),
        ("max_concurrent: 1, tools: {lookup: {max_concurrent: 2}}", "tools.lookup.max_concurrent"),
    ],
)
def test_a_setting_with_no_effect_draws_one_warning(settings, key):
    [warning] = check(
        f"upstreams:\n  up: {{url: 'http://up.test', {settings}}}"
    ).stderr.splitlines()
    assert warning.startswith(f"warning: -:2: upstreams.up.{key}: has no effect")


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish", "elvish", "powershell"])
def test_completions_know_the_commands_and_flags(shell):
    script = fuseline("completions", shell).stdout
    assert [word for word in ("status", "reset", "explain", "fleet") if word not in script] == []


def test_bash_completes_a_flag():
    script = fuseline("completions", "bash").stdout
    script += """
        COMP_WORDS=(fuseline check --ex) COMP_CWORD=2
        _fuseline fuseline --ex check
        echo "${COMPREPLY[@]}"
    """
    assert run("bash", stdin=script, timeout=PATIENCE) == "--explain\n"


def test_the_demo_tells_its_story_in_order():
    story = rest = fuseline("demo").stdout
    for beat in [
        r"tool lookup .* error -32603",
        r"tool lookup .* Circuit breaker open",
        r"tool weather .* 3 results",
        r"model big-model .* Hello from small-model",
        r"/ready .* HTTP 503",
        r"llm/model/big-model +open +timeout",
        r"tool lookup .* 3 results",
        r"model big-model .* Hello from big-model",
        r"/ready .* HTTP 200",
    ]:
        found = re.search(beat, rest)
        assert found, f"{beat} is missing from:\n{story}"
        rest = rest[found.end() :]
    assert "\x1b" not in story
