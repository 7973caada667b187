"""`status`, and the commands and routes that hold a circuit."""

import json
import os
import pty
import re
import select
import subprocess
from contextlib import suppress

import pytest

from tests.support.http import fetch
from tests.support.operating import Operated
from tests.support.paths import BINARY
from tests.support.process import Process
from tests.support.proxy import fuseline
from tests.support.waiting import PATIENCE, wait_until

LOOKUP = "up/tool/lookup"
REFUSED = -32001
HELD = "fuseline_circuit_breaker_held"


@pytest.fixture
def proxy(net):
    proxy = Operated(net)
    assert proxy.call("lookup") is None
    proxy.wait_for_circuit(LOOKUP, success_count=1)
    return proxy


def table(proxy):
    text = proxy.command("status").stdout.partition("\n\n")[0]
    headings, *rows = (re.split(r"  +", line) for line in text.splitlines())
    return {row[0]: dict(zip(headings, row, strict=True)) for row in rows}


def on_terminal(proxy, **variables):
    ours, theirs = pty.openpty()
    env = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    command = [BINARY, "status", "--admin", proxy.admin]
    with open(ours, "rb", buffering=0) as screen:
        with open(theirs, "wb") as terminal:
            env |= {"TERM": "xterm", **variables}
            subprocess.run(command, stdout=terminal, env=env, timeout=PATIENCE, check=True)
        seen = b""
        # Linux reports the end of a terminal's output as an error.
        with suppress(OSError):
            while select.select([screen], [], [], PATIENCE)[0] and (more := screen.read(4096)):
                seen += more
    return seen.decode()


def test_status_puts_the_worst_first_and_says_why(proxy):
    proxy.trip("worst")
    assert proxy.call("worst") == REFUSED
    proxy.call("shaky", fail=True)
    proxy.wait_for_circuit("up/tool/shaky", failure_count=1)
    rows = table(proxy)
    assert list(rows) == ["up/tool/worst", "up/tool/shaky", "up", LOOKUP]
    worst = rows["up/tool/worst"]
    counts = [worst[key] for key in ("STATE", "FAILURES", "OK", "REFUSED", "OPENED")]
    assert counts == ["open", "2", "0", "1", "1"]
    assert re.fullmatch(r"JSON-RPC error -32603, \d+s ago", worst["LAST FAILURE"])
    assert re.fullmatch(r"in \d+s", worst["NEXT PROBE"])
    assert re.fullmatch(r"[\d.]+m?s", rows[LOOKUP]["LATENCY"])
    assert [rows[name]["TOOL ERRORS"] for name in (LOOKUP, "up")] == ["0", "-"]


def test_status_tells_of_early_probes_and_of_who_is_refused(net):
    proxy = Operated(net, breaker={"failure_threshold": 2})
    proxy.trip("lookup")
    assert table(proxy)[LOOKUP]["NEXT PROBE"].endswith("(early)")
    assert "refuses only the request that failed" in proxy.command("status").stdout


def test_status_as_json(proxy):
    proxy.trip("lookup")
    health = json.loads(proxy.command("status", "--json").stdout)
    assert health["open_circuits"] == [LOOKUP]
    assert health.keys() == proxy.health().keys()


def test_watch_shows_a_change_and_outlives_the_sidecar(proxy, net):
    watch = Process(BINARY, "status", "--watch", "--json", "--admin", proxy.admin)
    net.cleanup.callback(watch.kill)
    watch.wait_for(open_circuits=[])
    proxy.trip("lookup")
    watch.wait_for(open_circuits=[LOOKUP])
    proxy.kill()
    wait_until(lambda: watch.output().count("no sidecar answers") > 1, "two tries")


def test_colour_only_on_a_terminal(proxy):
    proxy.trip("lookup")
    assert f"\x1b[31m{LOOKUP}" in on_terminal(proxy)
    for text in on_terminal(proxy, NO_COLOR="1"), proxy.command("status").stdout:
        assert LOOKUP in text
        assert "\x1b" not in text


def test_a_name_stays_text(net):
    proxy = Operated(net, breaker={"failure_threshold": 2})
    name = "a\x1b[2J\r\n\x9b\u202e/?%b"
    proxy.trip(name)
    shown = proxy.command("status").stdout + proxy.command("reset", f"up/tool/{name}").stdout
    # Its row, the note on what it refuses, and the answer to `reset`.
    assert len([line for line in shown.split("\n") if "[2J" in line and "/?%b" in line]) == 3
    assert shown.replace("\n", "").isprintable()
    assert proxy.call(name) is None
    assert proxy.wait_for(message="manual action")["circuit"] == f"up/tool/{name}"


def test_status_finds_the_listener(proxy, tmp_path):
    file = tmp_path / "mounted.yaml"
    file.write_text(f"listen: {{admin: '{proxy.admin}'}}")
    assert LOOKUP in fuseline("status", FUSELINE_CONFIG=str(file)).stdout
    assert LOOKUP in fuseline("status", FUSELINE_ADMIN_LISTEN=proxy.admin).stdout


def test_status_says_where_it_found_no_sidecar(net):
    address = f"127.0.0.1:{net.dead_port()}"
    assert address in fuseline("status", "--admin", address, code=1).stderr


def test_a_hold_shows_everywhere_and_lasts_until_reset(proxy):
    assert "held open" in proxy.command("open", LOOKUP).stdout
    proxy.wait_for(message="manual action", circuit=LOOKUP, action="open")
    proxy.reconfigure(breaker={"recovery_timeout": "1ms"})
    assert (proxy.call("lookup"), proxy.call("other")) == (REFUSED, None)
    proxy.wait_for_circuit(LOOKUP, state="OPEN", hold="open", hold_left=None)
    assert proxy.metric(HELD, tool="lookup") == 1
    assert table(proxy)[LOOKUP]["STATE"] == "open (held)"

    proxy.command("reset", LOOKUP)
    proxy.wait_for(message="manual action", circuit=LOOKUP, action="reset")
    proxy.wait_for_circuit(LOOKUP, state="CLOSED", hold=None)
    assert proxy.metric(HELD) == 0
    assert proxy.call("lookup") is None


def test_a_circuit_held_closed_lets_failures_through(proxy):
    proxy.trip("lookup")
    proxy.command("close", LOOKUP, "--for", "10m")
    proxy.wait_for(message="manual action", action="close", seconds=600)
    assert [proxy.call("lookup", fail=True) for _ in range(5)] == [-32603] * 5
    assert table(proxy)[LOOKUP]["STATE"] == "closed (held 10m)"
    assert 500 < proxy.health()["breakers"][LOOKUP]["hold_left"] <= 600
    proxy.command("reset", LOOKUP)
    proxy.trip("lookup")


def test_a_timed_hold_ends_with_a_probe(proxy):
    proxy.command("open", LOOKUP, "--for", "300ms")
    proxy.wait_for_circuit(LOOKUP, state="HALF_OPEN", hold=None)
    assert proxy.call("lookup") is None
    proxy.wait_for_circuit(LOOKUP, state="CLOSED")


@pytest.mark.parametrize("name", ["up/tool/lokup", "lookup"])
def test_a_wrong_name_suggests_the_nearest(proxy, name):
    assert f"did you mean {LOOKUP}?" in proxy.command("open", name, code=1).stderr
    assert set(proxy.health()["breakers"]) == {"up", LOOKUP}


@pytest.mark.parametrize(
    ("method", "action", "headers", "status"),
    [
        ("POST", "open", {"origin": "https://other.test"}, 403),
        ("POST", "open", {"origin": "http://127.0.0.1:1"}, 403),
        ("POST", "open", {"origin": "null"}, 403),
        ("POST", "open", {"host": "other.test"}, 403),
        ("GET", "open", {}, 405),
        ("POST", "open?for=soon", {}, 400),
        ("POST", "open?fleet=true", {}, 400),
    ],
)
def test_a_refused_action_changes_nothing(proxy, method, action, headers, status):
    path = f"/circuits/{LOOKUP}/{action}"
    assert fetch(proxy.status_url + path, method, headers=headers).status == status
    assert proxy.call("lookup") is None


def test_only_the_admin_listener_takes_control(net):
    proxy = Operated(net, "--status-listen", "127.0.0.1:0")
    for port in proxy.port_of("status"), proxy.port:
        assert fetch(f"http://127.0.0.1:{port}/circuits/up/open", "POST").status in (404, 405)
    assert proxy.call("lookup") is None
    own = {"origin": f"http://{proxy.admin}"}
    assert fetch(f"{proxy.status_url}/circuits/up/open", "POST", headers=own).status == 200
    assert proxy.call("lookup") == REFUSED


@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0"])
def test_a_token_guards_control_but_not_status(net, host):
    proxy = Operated(net, "--admin-listen", f"{host}:0", "--admin-token", "sesame")
    for token in [], ["--token", "sesam"]:
        assert "token" in proxy.command("open", "up", *token, code=1).stderr
    assert proxy.call("lookup") is None
    proxy.command("open", "up", FUSELINE_ADMIN_TOKEN="sesame")
    assert table(proxy)["up"]["STATE"] == "open (held)"
    proxy.wait_for(message="manual action")
    assert "sesam" not in proxy.output()


def test_control_off_loopback_is_refused_with_no_token(net):
    proxy = Operated(net, "--admin-listen", "0.0.0.0:0")
    assert "FUSELINE_ADMIN_TOKEN" in proxy.command("open", "up", code=1).stderr
    assert proxy.call("lookup") is None
