"""The other side of false refusals: how much of the mix reaches servers that stay down."""

import asyncio

from ..report import DIRECT, ROUTES, row
from ..workload import CALLS_PER_SECOND, MIX
from .calls import Call, Kind
from .rig import Record, play_all, punctuality
from .schedule import Mix, Outage, Plan, Symptom

# Healthy time first, so that the proxies have seen every tool and model work.
OUTAGE_BEGINS = 10.0
FIRST_MINUTE_ENDS = OUTAGE_BEGINS + 60
# Long enough for the first probe that is not an early one, a minute after a circuit opens.
LONGEST_RUN = OUTAGE_BEGINS + 120
# The outage outlasts the retries of the run's last calls.
AFTER_THE_RUN = 5.0


def run(seed: int, duration: float) -> list[Record]:
    duration = min(duration, LONGEST_RUN)
    calls = Mix(f"Lasting outage, seed {seed}").calls(CALLS_PER_SECOND, duration)
    plans = []
    for symptom in Symptom:
        outages = dict.fromkeys(MIX, Outage(symptom, OUTAGE_BEGINS, duration + AFTER_THE_RUN))
        plans.append(Plan(symptom.value.capitalize(), CALLS_PER_SECOND, duration, calls, outages))
    return asyncio.run(play_all(plans))


def hits(record: Record, route: str) -> list[tuple[float, Call]]:
    if all(outage.symptom is not Symptom.CLOSED for outage in record.plan.outages.values()):
        return [(at, call) for at, call in record.hits[route] if at < record.plan.duration]
    # A closed port cannot count, so this is every attempt that the proxy did not refuse.
    return [
        (attempt.began, call)
        for call, attempts in zip(record.plan.calls, record.attempts[route], strict=True)
        for attempt in attempts
        if OUTAGE_BEGINS <= attempt.began < record.plan.duration and not attempt.refused_by
    ]


def render(records: list[Record]) -> str:
    length = records[0].plan.duration - OUTAGE_BEGINS
    lines = [
        "## A lasting outage",
        "",
        row(
            "Symptom",
            "Route",
            "Tool and model calls, first minute",
            f"In all {length:g} s",
            "Side traffic and mistakes",
        ),
        row("---", "---", "---:", "---:", "---:"),
    ]
    for record in records:
        for route in ROUTES:
            reached = hits(record, route)
            times = [at for at, call in reached if call.kind in (Kind.HEALTHY, Kind.STOPPED)]
            early = sum(at < FIRST_MINUTE_ENDS for at in times)
            counts = (early, len(times), len(reached) - len(times))
            title = record.plan.title if route == DIRECT else ""
            lines.append(row(title, route, *(f"{count:,}" for count in counts)))
    return "\n".join([*lines, "", punctuality(records)])
