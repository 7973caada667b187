"""Scores each case, and writes the scores as Markdown."""

from dataclasses import dataclass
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


def table(scores: Scores) -> list[str]:
    lines = [
        "| Fault | Route | Waiting, all calls (s) | Waiting, failed calls (s) "
        "| Calls that hit the fault | Healthy calls refused during it | Refused after it |",
        "| --- | --- | ---: | ---: | ---: | ---: | ---: |",
    ]
    for (fault, route), s in scores.items():
        lines.append(
            f"| {fault.title if route == DIRECT else ''} | {route} | {s.waited:.1f} "
            f"| {s.waited_in_vain:.1f} | {s.hits} | {s.refused_during} | {s.refused_after} |"
        )
    return lines


def measures(s: Score) -> dict[str, float]:
    return {
        "seconds on failed calls": round(s.waited_in_vain, 1),
        "calls that hit the fault": s.hits,
        "healthy calls refused during it": s.refused_during,
        "healthy calls refused after it": s.refused_after,
    }


def shortfalls(scores: Scores) -> list[str]:
    lines = []
    for fault in FAULTS:
        ours, theirs = measures(scores[fault, FUSELINE]), measures(scores[fault, ENVOY])
        found = [
            f"{what} ({figure} against {theirs[what]})"
            for what, figure in ours.items()
            if figure > 0 and figure >= theirs[what] * (1 - MARGIN)
        ]
        if found:
            lines.append(f"{fault.title}: {', '.join(found)}.")
    return lines


def method(calls: list[Call], envoy_version: str) -> list[str]:
    tools = sum(len(names) for server, names in MIX.items() if server != LLM)
    symptoms = " ".join(
        f"{f.title}: `{'/'.join(filter(None, [f.server, f.only]))}` {f.symptom.value}."
        for f in FAULTS
    )
    return [
        f"Every row is one run of the same {len(calls)} calls (seed {workload.SEED}) in "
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
        "depend on where in an ejection it ends, so another seed would shift them.",
        "Failures that come at once cost a direct client little waiting, so there a breaker "
        "mainly spares the server.",
        "The hidden errors are JSON-RPC errors. Fuseline lets `isError` results through uncounted "
        "unless `count_tool_errors` is set.",
    ]


def bullets(items: list[str]) -> list[str]:
    return [
        fill(f"- {item}", 100, subsequent_indent="  ", break_on_hyphens=False) for item in items
    ]


def render(scores: Scores, calls: list[Call], envoy_version: str) -> str:
    lines = ["## Outage comparison", "", *table(scores), ""]
    if behind := shortfalls(scores):
        lines += [f"Where Fuseline is worse than Envoy, level, or ahead by at most {MARGIN:.0%}:"]
        lines += ["", *bullets(behind), ""]
    return "\n".join([*lines, "Method:", "", *bullets(method(calls, envoy_version))])
