"""Scenarios for `promtool test rules`. Each says when an alert fires, minute by minute."""

import json
import re
from itertools import accumulate, pairwise

import pytest

from tests.support.commands import run
from tests.support.paths import ROOT

RULES = ROOT / "charts/fuseline/files/alerts.yaml"
ALERTS = re.findall(r"- alert: (\w+)", RULES.read_text())
STATES = {"c": "closed", "o": "open", "h": "half_open"}

OPEN = "FuselineCircuitOpen"
REPEATED = "FuselineCircuitOpenedRepeatedly"
UNREACHABLE = "FuselineUpstreamUnreachable"
STUCK = "FuselineCircuitStuckHalfOpen"
ROUTE = "FuselineRouteOpen"
TOOL_ERRORS = "FuselineToolReturnsOnlyErrors"
TIMEOUTS = "FuselineTimeoutsFrequent"
REDIS = "FuselineRedisFallback"
RELOAD = "FuselineConfigReloadFailed"
WATCH = "FuselineConfigWatchBroken"


def series(name, values, pod=0, namespace="agents", **labels):
    """One value a minute. `_` is no sample, and `stale` a failed scrape."""
    labels |= {"namespace": namespace, "instance": f"pod-{pod}"}
    selector = ",".join(f'{key}="{value}"' for key, value in labels.items() if value)
    return [{"series": f"fuseline_{name}{{{selector}}}", "values": " ".join(map(str, values))}]


def counter(name, steps, **labels):
    return series(name, accumulate(steps), upstream="search", **labels)


def calls(steps, outcome="neutral", **labels):
    return counter("requests_total", steps, outcome=outcome, **labels)


def sampled(name, minutes, values, upstream="search", **labels):
    """Leaves out the minutes that are `-`, before the circuit exists, or `!`, a failed scrape."""
    gaps = {"-": "_", "!": "stale"}
    values = [gaps.get(minute, value) for minute, value in zip(minutes, values, strict=True)]
    return series(name, values, upstream=upstream, **labels)


def gauges(name, states, **labels):
    found = []
    for letter, state in STATES.items():
        found += sampled(name, states, [int(s == letter) for s in states], state=state, **labels)
    return found


def openings(states):
    return accumulate(int(now == "o" != before) for before, now in pairwise("c" + states))


def circuit(states, opened=None, **labels):
    """A letter of STATES a minute, `-` before the circuit exists, or `!` for a failed scrape."""
    found = sampled("circuit_breaker_open_total", states, opened or openings(states), **labels)
    return found + gauges("circuit_breaker_state", states, **labels)


def route(states, failures=None, name="tools/list", **labels):
    """As `circuit`. By default it fails once for each opening."""
    failures = failures or openings(states)
    found = sampled("route_failures_total", states, failures, route=name, reason="status", **labels)
    return found + gauges("route_state", states, route=name, **labels)


def results(minutes, tool="lookup", each=1, **labels):
    """A letter a minute: `e` for `isError`, `g` for a good result, `b` for both, `.` for none."""

    def total(letters):
        return accumulate(each * (minute in letters) for minute in minutes)

    labels["tool"] = tool
    errors = sampled("tool_errors_total", minutes, total("eb"), **labels)
    return errors + sampled("requests_total", minutes, total("gb"), outcome="success", **labels)


def redis(states, **labels):
    return circuit(states, upstream="shared/redis", **labels)


def fallbacks(values, reason="circuit_open", **labels):
    return series("rate_limit_fallback_total", values, reason=reason, **labels)


def held(minutes, **labels):
    """`x` for a minute in which the circuit is held. The gauge is otherwise absent."""
    values = [1 if minute == "x" else "stale" for minute in minutes]
    return series("circuit_breaker_held", values, upstream="search", **labels)


def fleet(size, make):
    return [one for pod in range(size) for one in make(pod)]


@pytest.fixture
def expect(tmp_path):
    def expect(alert, inputs, firing=(), *, until, groups=(("agents", "search"),)):
        """The alert fires once for each group in the minutes `firing`, and in no other."""
        severity = "critical" if alert in (REPEATED, UNREACHABLE) else "warning"
        samples = [
            {
                "labels": f'ALERTS{{alertname="{alert}",alertstate="firing",severity="{severity}",'
                f'namespace="{namespace}"'
                + ("}" if alert in (REDIS, RELOAD, WATCH) else f',upstream="{upstream}"}}'),
                "value": 1,
            }
            for namespace, upstream in groups
        ]
        checks = [
            {
                "expr": f'ALERTS{{alertname="{alert}",alertstate="firing"}}',
                "eval_time": f"{minute}m",
                "exp_samples": samples if minute in firing else [],
            }
            for minute in range(until + 1)
        ]
        assert alert in ALERTS
        test = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
        file = tmp_path / "test.json"
        file.write_text(json.dumps({"rule_files": [str(RULES)], "tests": [test]}))
        run("promtool", "test", "rules", file)

    return expect


def test_the_file_is_valid():
    run("promtool", "check", "rules", "--lint-fatal", RULES)


def test_each_alert_links_to_its_runbook_section():
    assert re.findall(r"^## (Fuseline\w+)$", (ROOT / "docs/alerts.md").read_text(), re.M) == ALERTS
    links = re.findall(r"runbook_url: (\S+)", RULES.read_text())
    assert links == [f"docs/alerts.md#{alert.lower()}" for alert in ALERTS]


@pytest.mark.parametrize("alert", ALERTS)
def test_a_healthy_pod_raises_nothing(expect, alert):
    inputs = [
        *circuit("c" * 15),
        *route("c" * 15),
        *results("g" * 15),
        *redis("c" * 15),
        *fallbacks([7] * 15),
        *calls([60] * 15, "success"),
        *counter("tool_timeout_total", [0] * 15),
        *series("config_last_reload_successful", [1] * 15),
        *series("config_watch_healthy", [1] * 15),
    ]
    expect(alert, inputs, until=14)


class TestOpen:
    def test_fires_at_once_and_resolves_after_closing(self, expect):
        expect(OPEN, circuit("ccoo" + "c" * 12), range(2, 9), until=15)

    def test_500_pods_and_their_tools_raise_one_alert(self, expect):
        inputs = fleet(500, lambda pod: circuit("cooo", pod=pod, tool=f"tool-{pod % 3}"))
        expect(OPEN, inputs, range(1, 4), until=3)

    def test_upstreams_and_namespaces_stay_apart(self, expect):
        groups = [("agents", "search"), ("agents", "billing"), ("batch", "search")]
        inputs = [one for n, u in groups for one in circuit("co", namespace=n, upstream=u)]
        expect(OPEN, inputs, [1], until=1, groups=groups)

    @pytest.mark.parametrize("wait", [1, 30])
    def test_holds_through_a_failed_probe(self, expect, wait):
        states = "co" + "h" * wait + "oo"
        expect(OPEN, circuit(states), range(1, len(states)), until=len(states) - 1)

    def test_holds_through_a_failed_scrape(self, expect):
        expect(OPEN, circuit("co!!oo"), range(1, 6), until=5)

    def test_sees_an_opening_between_scrapes(self, expect):
        expect(OPEN, circuit("c" * 10, [0, 0] + [1] * 8), range(2, 7), until=9)

    def test_lets_go_of_a_circuit_that_nobody_calls(self, expect):
        expect(OPEN, circuit("co" + "h" * 70), range(1, 62), until=70)

    def test_a_restart_is_not_an_opening(self, expect):
        expect(OPEN, circuit("cccc", [4, 4, 0, 0]), until=3)


class TestOpenedRepeatedly:
    def test_fires_from_the_third_opening_until_the_first_is_an_hour_old(self, expect):
        expect(REPEATED, circuit("cococo" + "c" * 60), range(5, 61), until=65)

    def test_a_dead_upstream_raises_one_alert_for_500_pods(self, expect):
        expect(REPEATED, fleet(500, lambda pod: circuit("cohoho", pod=pod)), [5], until=5)

    def test_500_pods_that_open_once_do_not_add_up(self, expect):
        expect(REPEATED, fleet(500, lambda pod: circuit("coo", pod=pod)), until=2)

    def test_tools_do_not_add_up(self, expect):
        expect(REPEATED, fleet(3, lambda n: circuit("coo", tool=f"tool-{n}")), until=2)

    def test_two_openings_are_not_extrapolated(self, expect):
        expect(REPEATED, circuit("coo", [0, 2, 2]), until=2)

    def test_openings_spread_over_more_than_an_hour(self, expect):
        expect(REPEATED, circuit(("co" + "c" * 30) * 3), until=95)

    def test_counts_an_opening_before_a_new_circuits_first_scrape(self, expect):
        inputs = circuit("--ohoho", tool="lookup") + series("build_info", [1] * 7, version="1")
        expect(REPEATED, inputs, [6], until=6)

    def test_a_new_prometheus_does_not_count_old_openings(self, expect):
        inputs = circuit("cc!c", [9] * 4) + series("build_info", [1, 1, "stale", 1], version="1")
        expect(REPEATED, inputs, until=3)

    def test_an_operators_holds_do_not_count_even_once_they_end(self, expect):
        expect(REPEATED, circuit("cococo" + "c" * 64) + held(".x.x.x."), until=69)

    def test_a_hold_resolves_it_and_later_openings_count_afresh(self, expect):
        inputs = circuit("cococoooocococo") + held(".......xx.")
        expect(REPEATED, inputs, [5, 6, 14], until=14)

    @pytest.mark.parametrize("other", [{"pod": 1}, {"tool": "lookup"}])
    def test_a_hold_covers_only_its_own_circuit(self, expect, other):
        inputs = circuit("cococo") + circuit("oooooo", **other) + held("xxxxxx", **other)
        expect(REPEATED, inputs, [5], until=5)


class TestUnreachable:
    def failures(self, steps, reason="connect", **labels):
        return counter("circuit_breaker_failures_total", steps, reason=reason, **labels)

    @pytest.mark.parametrize("reason", ["dns", "connect", "tls"])
    def test_fires_once_for_a_fleet_after_three_minutes_and_resolves(self, expect, reason):
        def pod(n):
            failures = self.failures([0, 5] + [1] * 7 + [0] * 8, reason, pod=n)
            return circuit("c" + "o" * 8 + "c" * 8, pod=n) + failures

        expect(UNREACHABLE, fleet(20, pod), range(4, 14), until=16)

    def test_holds_through_a_lull_in_the_calls(self, expect):
        inputs = circuit("c" + "o" * 30) + self.failures([0, 5] + [0] * 8 + [1] + [0] * 20)
        expect(UNREACHABLE, inputs, range(10, 31), until=30)

    def test_a_hold_resolves_it(self, expect):
        inputs = circuit("c" + "o" * 9) + self.failures([1] * 10) + held(".......xxx")
        expect(UNREACHABLE, inputs, range(4, 7), until=9)

    @pytest.mark.parametrize(
        ("states", "opened", "steps", "reason"),
        [
            pytest.param("coo" + "c" * 7, None, [0, 5, 1] + [0] * 7, "connect", id="a restart"),
            pytest.param("c" + "o" * 9, None, [0, 5] + [0] * 8, "connect", id="a long wait"),
            pytest.param("c" + "o" * 9, range(10), [1] * 10, "connect", id="half-open probes"),
            pytest.param("c" + "o" * 9, None, [1] * 10, "status", id="an upstream that answers"),
        ],
    )
    def test_stays_quiet(self, expect, states, opened, steps, reason):
        expect(UNREACHABLE, circuit(states, opened) + self.failures(steps, reason), until=9)

    def test_redis_is_not_an_upstream(self, expect):
        labels = {"upstream": "shared/redis", "reason": "connect"}
        failures = series("circuit_breaker_failures_total", range(10), **labels)
        expect(UNREACHABLE, redis("c" + "o" * 9) + failures, until=9)


class TestStuckHalfOpen:
    STATES = "co" + "h" * 13

    def test_fires_once_for_a_fleet_and_resolves(self, expect):
        def pod(n):
            return circuit("co" + "h" * 8 + "c" * 10, pod=n) + calls([5] * 20, pod=n)

        expect(STUCK, fleet(20, pod), range(7, 15), until=19)

    def test_an_upstream_is_probed_by_its_tools_calls(self, expect):
        inputs = circuit(self.STATES) + calls([5] * 15, tool="lookup")
        expect(STUCK, inputs, range(7, 15), until=14)

    @pytest.mark.parametrize("metric", ["circuit_breaker_rejected_total", "in_flight_requests"])
    def test_calls_behind_a_hung_probe_count(self, expect, metric):
        inputs = circuit(self.STATES, model="big") + counter(metric, [1] * 15, model="big")
        expect(STUCK, inputs, range(7, 15), until=14)

    @pytest.mark.parametrize(
        "traffic",
        [
            pytest.param(calls([0] * 15, tool="lookup"), id="idle"),
            pytest.param(calls([9, 9] + [0] * 6 + [1] + [0] * 6, tool="lookup"), id="one call"),
            pytest.param(calls([5] * 15, tool="other"), id="another tool"),
            pytest.param(calls([5] * 15, tool="lookup", pod=1), id="another pod"),
            pytest.param(calls([5] * 15, "rejected", tool="lookup"), id="refused by the upstream"),
        ],
    )
    def test_needs_calls_to_that_circuit(self, expect, traffic):
        expect(STUCK, circuit(self.STATES, tool="lookup") + traffic, until=14)

    def test_a_new_circuit_gets_its_five_minutes(self, expect):
        inputs = circuit("--" + "h" * 8, tool="lookup") + calls([5] * 10, tool="lookup")
        expect(STUCK, inputs, range(7, 10), until=9)

    def test_probes_that_fail_between_scrapes_are_not_stuck(self, expect):
        expect(STUCK, circuit(self.STATES, range(15)) + calls([5] * 15), until=14)

    def test_pods_that_take_turns_do_not_add_up(self, expect):
        def pod(n):
            return circuit(("ooo" * n + "hhhh").ljust(20, "c"), pod=n) + calls([5] * 20, pod=n)

        expect(STUCK, fleet(5, pod), until=19)


class TestRouteOpen:
    def test_fires_once_for_a_fleet_after_five_minutes_and_resolves(self, expect):
        def pod(n):
            return route("--" + "o" * 8 + "c" * 8, name=f"prompts/get/{n % 3}", pod=n)

        expect(ROUTE, fleet(20, pod), range(7, 15), until=17)

    @pytest.mark.parametrize("states", ["ohohhohhhhhh", "ooo!!ooo!!oo"])
    def test_holds_through_failed_probes_and_failed_scrapes(self, expect, states):
        expect(ROUTE, route("c" + states), range(6, 13), until=12)

    def test_sees_probes_that_fail_between_scrapes(self, expect):
        expect(ROUTE, route("c" + "h" * 9, range(10)), range(6, 10), until=9)

    def test_lets_go_of_a_route_that_nobody_calls(self, expect):
        expect(ROUTE, route("c" + "o" * 6 + "h" * 64), range(6, 67), until=70)

    @pytest.mark.parametrize(
        "inputs",
        [
            pytest.param(route("-ooo" + "c" * 11), id="a short outage"),
            pytest.param(route("-o" + "h" * 13), id="one opening and no more calls"),
            pytest.param(route("c" * 15, range(15)), id="failures that open nothing"),
            pytest.param(circuit("c" + "o" * 14), id="an upstream's circuit"),
        ],
    )
    def test_stays_quiet(self, expect, inputs):
        expect(ROUTE, inputs, until=14)

    @pytest.mark.parametrize("label", ["pod", "name"])
    def test_pods_and_routes_that_take_turns_do_not_add_up(self, expect, label):
        def one(n):
            return route(("ccc" * n + "oooo").ljust(20, "c"), **{label: n + 1})

        expect(ROUTE, fleet(5, one), until=19)


class TestToolErrors:
    def test_fires_once_for_a_fleet_and_resolves_at_a_good_result(self, expect):
        def pod(n):
            return results("g" * 5 + "e" * 20 + "ggg", f"tool-{n % 3}", each=60, pod=n)

        expect(TOOL_ERRORS, fleet(20, pod), range(21, 25), until=27)

    @pytest.mark.parametrize("gap", [5, 20, 55])
    @pytest.mark.parametrize("before", ["-", "g"], ids=["never worked", "used to work"])
    def test_a_seldom_called_tool_fires_15_minutes_after_its_third_error(self, expect, before, gap):
        minutes = before * 2 + ("." if before == "g" else "-") * 3 + "e".ljust(gap, ".") * 8
        firing = range(5 + 2 * gap + 15, len(minutes))
        expect(TOOL_ERRORS, results(minutes), firing, until=len(minutes) - 1)

    def test_pods_that_each_call_it_once_and_end_add_up(self, expect):
        inputs = fleet(3, lambda n: results("-" * 5 * n + "e.!", pod=n))
        expect(TOOL_ERRORS, inputs, range(25, 31), until=30)

    def test_fires_while_count_tool_errors_lets_only_probes_through(self, expect):
        minutes = "g..eeeee.e..e....e.....e.."
        inputs = results(minutes) + circuit("c" * 7 + "o" * 19, tool="lookup")
        inputs += calls([int(minute == "e") for minute in minutes], "failure", tool="lookup")
        inputs += calls([0] * 7 + [9] * 19, "rejected", tool="lookup")
        expect(TOOL_ERRORS, inputs, range(20, 26), until=25)

    def test_another_tools_good_results_do_not_hide_it(self, expect):
        inputs = results("e" * 20) + results("g" * 20, "weather", each=600)
        expect(TOOL_ERRORS, inputs, range(17, 20), until=19)

    def test_holds_through_a_failed_scrape(self, expect):
        expect(TOOL_ERRORS, results("g.." + "e" * 19 + "!!!eee"), range(20, 28), until=27)

    def test_counts_afresh_after_a_restart(self, expect):
        labels = {"upstream": "search", "tool": "lookup"}
        inputs = series("tool_errors_total", [90] * 3 + list(range(1, 21)), **labels)
        inputs += series("requests_total", [7, 8, 9] + [0] * 20, outcome="success", **labels)
        expect(TOOL_ERRORS, inputs, range(20, 23), until=22)

    def test_lets_go_of_a_tool_that_nobody_calls(self, expect):
        expect(TOOL_ERRORS, results("eee" + "." * 68), range(17, 62), until=70)

    @pytest.mark.parametrize(
        "inputs",
        [
            pytest.param(results("-e" + "." * 38), id="one error"),
            pytest.param(results("g...e....e" + "." * 30), id="two errors"),
            pytest.param(results("b" * 40, each=60), id="half are good"),
            pytest.param(results("eeeeeeeeeg" * 4), id="a tenth are good"),
            pytest.param(results("e..e..g..." * 3 + "e..e" + "." * 26), id="strays add up"),
            pytest.param(results("e" * 12 + "g" * 28, each=60), id="a short outage"),
            pytest.param(results("e" * 40) + results("g" * 40, pod=1), id="good in another pod"),
            pytest.param(
                results("e" * 25) + results("-" * 12 + "g.!", pod=1), id="a new pod's only call"
            ),
            pytest.param(fleet(5, lambda n: results("e" + "." * 39, f"t{n}")), id="several tools"),
        ],
    )
    def test_stays_quiet(self, expect, inputs):
        minutes = len(inputs[0]["values"].split())
        expect(TOOL_ERRORS, inputs, until=minutes - 1)

    def test_old_errors_do_not_count_after_a_night_with_no_calls(self, expect):
        minutes = "bbbbb" + "." * 400 + "e" + "." * 20
        expect(TOOL_ERRORS, results(minutes), until=len(minutes) - 1)

    def test_tools_that_take_turns_do_not_add_up(self, expect):
        inputs = fleet(4, lambda n: results(("g" * 8 * n + "e" * 14).ljust(40, "g"), f"t{n}"))
        expect(TOOL_ERRORS, inputs, until=39)


class TestTimeouts:
    def traffic(self, timeouts, successes, pod=0):
        return [
            *counter("tool_timeout_total", timeouts, pod=pod),
            *calls(timeouts, "failure", pod=pod),
            *calls([successes] * len(timeouts), "success", pod=pod),
            *calls([1000] * len(timeouts), "rejected", pod=pod),
        ]

    def test_fires_once_for_a_fleet_and_resolves(self, expect):
        inputs = fleet(20, lambda pod: self.traffic([10] * 10 + [0] * 10, 40, pod))
        expect(TIMEOUTS, inputs, range(6, 12), until=19)

    @pytest.mark.parametrize(
        ("timeouts", "successes"),
        [
            pytest.param([10] * 15, 100, id="a small share"),
            pytest.param([1, 0, 0] * 5, 0, id="a small number"),
            pytest.param([0, 0, 90] + [0] * 12, 10, id="one burst"),
        ],
    )
    def test_stays_quiet(self, expect, timeouts, successes):
        expect(TIMEOUTS, self.traffic(timeouts, successes), until=14)


class TestRedis:
    def test_fires_once_for_500_pods(self, expect):
        inputs = fleet(500, lambda pod: redis("coo", pod=pod) + fallbacks([0, 5, 9], pod=pod))
        expect(REDIS, inputs, [1, 2], until=2)

    @pytest.mark.parametrize("states", ["oooooooo", "ohhhhhhh", "o!!ohoho"])
    def test_needs_no_calls_and_resolves_after_closing(self, expect, states):
        expect(REDIS, redis("c" + states + "c" * 8), range(1, 14), until=16)

    def test_sees_an_outage_between_scrapes(self, expect):
        expect(REDIS, redis("c" * 10) + fallbacks([0, 0] + [9] * 8), range(2, 7), until=9)

    @pytest.mark.parametrize(
        "inputs",
        [
            pytest.param(fallbacks(range(4), "timeout"), id="stray timeouts"),
            pytest.param(fallbacks([9, 9, 0, 0]), id="a restart"),
            pytest.param(circuit("cooo"), id="an upstream's circuit"),
        ],
    )
    def test_stays_quiet(self, expect, inputs):
        expect(REDIS, inputs, until=3)

    @pytest.mark.parametrize("alert", [OPEN, REPEATED, STUCK, TIMEOUTS])
    @pytest.mark.parametrize("start", ["c", "-"], ids=["from the start", "added by a reload"])
    def test_its_circuit_raises_no_other_alert(self, expect, alert, start):
        growing = range(0, 200, 10)
        inputs = [
            *redis(start + "ohoho" + "h" * 14),
            *series("build_info", [1] * 20, version="1"),
            *series("requests_total", growing, upstream="shared/redis", outcome="failure"),
            *series("tool_timeout_total", growing, upstream="shared/redis"),
        ]
        expect(alert, inputs, until=19)


class TestConfiguration:
    def test_a_failed_reload_fires_once_until_it_is_fixed(self, expect):
        values = [1, 0, 0, "stale", 0, 1, 1]
        inputs = fleet(500, lambda pod: series("config_last_reload_successful", values, pod))
        expect(RELOAD, inputs, range(2, 5), until=6)

    def test_a_reload_that_is_fixed_at_once(self, expect):
        expect(RELOAD, series("config_last_reload_successful", [1, 0, 1, 1]), until=3)

    def test_a_broken_watch_fires_once_until_it_is_back(self, expect):
        values = [1] + [0] * 6 + ["stale", 0, 1, 1]
        inputs = fleet(500, lambda pod: series("config_watch_healthy", values, pod))
        expect(WATCH, inputs, range(6, 9), until=10)

    def test_brief_breaks_in_different_pods_do_not_add_up(self, expect):
        def pod(n):
            return series("config_watch_healthy", [1] * n + [0, 0] + [1] * (10 - n), n)

        expect(WATCH, fleet(10, pod), until=11)
