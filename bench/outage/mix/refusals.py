"""The false-refusal figure: of the calls that succeed directly, the share that a proxy fails."""

import asyncio
import random
import sys
from collections import Counter
from dataclasses import dataclass

from ..report import DIRECT, ENVOY, FUSELINE, row
from ..workload import CALLS_PER_SECOND, MIX
from .calls import Kind
from .causes import FalseRefusal, blip_met, false_refusals
from .rig import Record, play_all, punctuality
from .schedule import FULL_RUN, Mix, Outage, Plan, Symptom

# Healthy calls interrupt a run of failures, so a quiet sidecar opens on mistakes that a busy one
# rides out. Only a busy one sees enough calls within a blip to open on that.
BUSY, QUIET = CALLS_PER_SECOND, 2
BLIP = 1.0
BLIP_SYMPTOMS = (Symptom.CLOSED, Symptom.STATUS_503, Symptom.RESET)
# As shares of a run. In a full one, a circuit that stays open for a minute does so within it.
EARLIEST_BLIP, LATEST_BLIP = 0.05, 0.75
MISSED = "**missed**"


@dataclass(frozen=True)
class Case:
    title: str
    has_blips: bool
    target: float
    # The calls a second of each copy that a seed adds.
    rates: tuple[int, ...]

    def select(self, records: list[Record]) -> list[Record]:
        return [record for record in records if bool(record.plan.outages) == self.has_blips]


CASES = (
    Case("No blips", has_blips=False, target=0.001, rates=(BUSY, QUIET, QUIET)),
    Case("Blips", has_blips=True, target=0.01, rates=(BUSY, QUIET)),
)


def blips(seed: str, first_symptom: int, duration: float) -> dict[str, Outage]:
    """One for each server, so each blips once in the five minutes of a full run."""
    chance = random.Random(seed)
    outages = {}
    for turn, server in enumerate(MIX, first_symptom):
        begins = duration * chance.uniform(EARLIEST_BLIP, LATEST_BLIP)
        outages[server] = Outage(BLIP_SYMPTOMS[turn % len(BLIP_SYMPTOMS)], begins, begins + BLIP)
    return outages


def plans(seed: int, duration: float) -> list[Plan]:
    drawn = []
    for case in CASES:
        for copy, rate in enumerate(case.rates, 1):
            title = f"{case.title}, seed {seed}, copy {copy}"
            outages = blips(f"{title}, blips", seed, duration) if case.has_blips else {}
            drawn.append(Plan(title, rate, duration, Mix(title).calls(rate, duration), outages))
    return drawn


def run(seed: int, duration: float) -> list[Record]:
    records = asyncio.run(play_all(plans(seed, duration)))
    for record in records:
        for call, attempts in zip(record.plan.calls, record.attempts[DIRECT], strict=True):
            last = attempts[-1]
            if not (last.succeeded or call.flaw or blip_met(record.plan, call, last)):
                sys.exit(
                    f"{record.plan.title}: a healthy direct call failed at {call.at:.1f} s, so the "
                    "figures are unsound. Is the machine overloaded?"
                )
    return records


def good_calls(records: list[Record]) -> int:
    return sum(attempts[-1].succeeded for record in records for attempts in record.attempts[DIRECT])


def refused(records: list[Record], route: str) -> list[FalseRefusal]:
    return [refusal for record in records for refusal in false_refusals(record, route)]


def result(case: Case, records: list[Record]) -> str:
    if case.has_blips and records[0].plan.duration != FULL_RUN:
        return "not judged: in a short run the blips are closer"
    share = len(refused(records, FUSELINE)) / good_calls(records)
    return "met" if share < case.target else MISSED


def missed_targets(records: list[Record]) -> list[str]:
    return [case.title.lower() for case in CASES if result(case, case.select(records)) == MISSED]


def figures(records: list[Record]) -> list[str]:
    good = good_calls(records)
    counts = [len(refused(records, route)) for route in (ENVOY, FUSELINE)]
    return [f"{good:,}", *(f"{count:,} ({count / good:.3%})" for count in counts)]


def figure_table(records: list[Record]) -> list[str]:
    lines = [
        row("Case", "Copies", "Calls that succeed directly", ENVOY, FUSELINE, "Target", "Result"),
        row("---", "---", "---:", "---:", "---:", "---", "---"),
    ]
    for case in CASES:
        copies = case.select(records)
        verdict = [f"under {case.target:.1%}", result(case, copies)]
        lines.append(row(case.title, f"all {len(copies)}", *figures(copies), *verdict))
        for rate in (BUSY, QUIET):
            part = [record for record in copies if record.plan.rate == rate]
            lines.append(row("", f"{len(part)} at {rate} calls a second", *figures(part), "", ""))
    return lines


def cause_table(records: list[Record]) -> list[str]:
    lines = [row("Case", "Cause", ENVOY, FUSELINE), row("---", "---", "---:", "---:")]
    for case in CASES:
        envoy, fuseline = (
            Counter(refusal.cause for refusal in refused(case.select(records), route))
            for route in (ENVOY, FUSELINE)
        )
        for place, (cause, _) in enumerate((envoy + fuseline).most_common()):
            title = "" if place else case.title
            lines.append(row(title, cause, f"{envoy[cause]:,}", f"{fuseline[cause]:,}"))
    return lines


def describe(route: str, refusal: FalseRefusal) -> str:
    request, attempt = refusal.call.request, refusal.last_attempt
    return (
        f"- {route}. {refusal.plan.title}, {attempt.began:.3f} s, {request.server} {request.name}. "
        f"{refusal.cause}. Refused by: {attempt.refused_by or 'nothing'}."
    )


def summary(records: list[Record]) -> str:
    kinds = Counter(call.kind for record in records for call in record.plan.calls)
    return (
        f"Each route had {sum(len(record.plan.outages) for record in records)} blips and "
        f"{kinds.total():,} calls in {records[0].plan.duration:g} s "
        f"({'; '.join(f'{kind.value}: {kinds[kind]:,}' for kind in Kind)}). "
        f"{punctuality(records)}"
    )


def render(records: list[Record], each: bool) -> str:
    lines = ["## False refusals", "", *figure_table(records), "", *cause_table(records)]
    lines += ["", summary(records)]
    if each:
        lines.append("")
        for route in (ENVOY, FUSELINE):
            lines += [describe(route, refusal) for refusal in refused(records, route)]
    return "\n".join(lines)
