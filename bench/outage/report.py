"""Scores each case, and writes the scores as Markdown."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from statistics import median
from textwrap import fill

from . import workload
from .agent import Outcome
from .workload import FAULT_ENDS, FAULTS, LLM, MIX, Call, Fault

DIRECT, ENVOY, FUSELINE = ROUTES = ("Direct", "Envoy", "Fuseline")
# A smaller lead can come from where in an ejection the fault happens to end, or from load.
MARGIN = 0.2


@dataclass(frozen=True)
class Score:
    waited: float
    waited_in_vain: float
    hits: int
    refused_during: int
    refused_after: int
    # Healthy calls that reached their server and still failed: a sign of an unsound run.
    lost: int


Scores = dict[tuple[Fault, str], Score]
# By seed.
Runs = dict[int, Scores]


def score(fault: Fault, outcomes: list[Outcome], received: list[Call]) -> Score:
    failed = [outcome for outcome in outcomes if not outcome.succeeded]
    wronged = {outcome.call for outcome in failed if not fault.strikes(outcome.call)}
    refused = wronged.difference(received)
    return Score(
        waited=sum(outcome.waited for outcome in outcomes),
        waited_in_vain=sum(outcome.waited for outcome in failed),
        hits=sum(fault.strikes(call) for call in received),
        refused_during=sum(call.at < FAULT_ENDS for call in refused),
        refused_after=sum(call.at >= FAULT_ENDS for call in refused),
        lost=len(wronged - refused),
    )


def spread(figures: Sequence[float], digits: int = 0) -> str:
    """The median, with the lowest and the highest if they differ."""
    middle, low, high = (f"{pick(figures):.{digits}f}" for pick in (median, min, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def table(runs: Runs) -> list[str]:
    lines = [
        "| Fault | Route | Waiting, all calls (s) | Waiting, failed calls (s) "
        "| Calls that hit the fault | Healthy calls refused during it | Refused after it |",
        "| --- | --- | ---: | ---: | ---: | ---: | ---: |",
    ]
    for fault, route in product(FAULTS, ROUTES):
        scores = [run[fault, route] for run in runs.values()]
        cells = [
            fault.title if route == DIRECT else "",
            route,
            spread([s.waited for s in scores], 1),
            spread([s.waited_in_vain for s in scores], 1),
            spread([s.hits for s in scores]),
            spread([s.refused_during for s in scores]),
            spread([s.refused_after for s in scores]),
        ]
        lines.append(row(*cells))
    return lines


def medians(runs: Runs, fault: Fault, route: str) -> dict[str, float]:
    scores = [run[fault, route] for run in runs.values()]
    return {
        "seconds on failed calls": round(median(s.waited_in_vain for s in scores), 1),
        "calls that hit the fault": median(s.hits for s in scores),
        "healthy calls refused during it": median(s.refused_during for s in scores),
        "healthy calls refused after it": median(s.refused_after for s in scores),
    }


def shortfalls(runs: Runs) -> list[str]:
    lines = []
    for fault in FAULTS:
        ours, theirs = medians(runs, fault, FUSELINE), medians(runs, fault, ENVOY)
        found = [
            f"{what} ({figure} against {theirs[what]})"
            for what, figure in ours.items()
            if figure > 0 and figure >= theirs[what] * (1 - MARGIN)
        ]
        if found:
            lines.append(f"{fault.title}: {', '.join(found)}.")
    return lines


def method(seeds: list[int], envoy_version: str) -> list[str]:
    tools = sum(len(names) for server, names in MIX.items() if server != LLM)
    symptoms = " ".join(
        f"{f.title}: `{'/'.join(filter(None, [f.server, f.only]))}` {f.symptom.value}."
        for f in FAULTS
    )
    schedules = ", ".join(f"seed {n} has {len(workload.schedule(n))} calls" for n in seeds)
    return [
        "Each figure is the median of one run for each seed, with the lowest and the highest where "
        f"they differ. A seed gives every row the same schedule: {schedules}.",
        "A run makes its calls in "
        f"{workload.DURATION:g} s, to {tools} tools on {len(MIX) - 1} MCP servers and "
        f"{len(MIX[LLM])} streamed models on one provider, all mocks. The fault lasts from "
        f"{workload.FAULT_BEGINS:g} s to {FAULT_ENDS:g} s. Calls overlap, each on a new "
        "connection, and waiting is their sum.",
        symptoms,
        f"Both proxies time out at {workload.PROXY_TIMEOUT:g} s and the client at "
        f"{workload.CLIENT_TIMEOUT:g} s. {workload.THRESHOLD} failures in a row eject or open for "
        f"{workload.EJECTION:g} s, with no backoff, retry or fallback.",
        f"Envoy {envoy_version} has outlier detection, a cluster per server, panic routing off and "
        "100% ejection allowed, and applies ejections at once. After each one it takes a full run "
        "of failures to eject again, where Fuseline risks one probe. It reads no bodies here; "
        "routing each tool or model to a cluster of its own is not measured.",
        "The servers count the calls that hit the fault. A healthy call is one that its server "
        "would have answered, so a direct client never has one refused. Refusals after the fault "
        "depend on where in an ejection it ends, so they shift with the seed.",
        "Failures that come at once cost a direct client little waiting, so there a breaker "
        "mainly spares the server.",
        "The hidden errors are JSON-RPC errors. Fuseline lets `isError` results through uncounted "
        "unless `count_tool_errors` is set.",
    ]


def bullets(items: list[str]) -> list[str]:
    return [
        fill(f"- {item}", 100, subsequent_indent="  ", break_on_hyphens=False) for item in items
    ]


def render(runs: Runs, envoy_version: str) -> str:
    lines = ["## Outage comparison", "", *table(runs), ""]
    if behind := shortfalls(runs):
        lead = f"ahead by at most {MARGIN:.0%}"
        lines += [f"Where Fuseline's median is worse than Envoy's, level, or {lead}:"]
        lines += ["", *bullets(behind), ""]
    return "\n".join([*lines, "Method:", "", *bullets(method(list(runs), envoy_version))])
