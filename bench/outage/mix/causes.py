"""Finds the calls that succeeded directly and failed through a proxy, and says why each did."""

from collections import Counter
from dataclasses import dataclass

from ..report import DIRECT, ENVOY
from ..workload import THRESHOLD
from .calls import Call
from .client import Attempt
from .rig import Record
from .schedule import Plan


@dataclass(frozen=True)
class FalseRefusal:
    plan: Plan
    call: Call
    last_attempt: Attempt
    cause: str


def blip_met(plan: Plan, call: Call, attempt: Attempt) -> str | None:
    blip = plan.outages.get(call.request.server)
    if blip and blip.overlaps(attempt.began, attempt.ended):
        return f"a blip of {blip.symptom.value}"
    return None


def may_count(route: str, attempt: Attempt) -> bool:
    if attempt.succeeded or attempt.refused_by:
        return False
    # Envoy goes by the status alone, which is a 5xx of its own where the server gave none.
    return route != ENVOY or (attempt.status or 0) >= 500


def opened_by(record: Record, route: str, refused: Call, refusal: Attempt) -> str:
    """What lay behind most of the last failures that the refusing circuit saw."""
    whole_server = refusal.refused_by == refused.request.server
    failures = sorted(
        (attempt.ended, blip_met(record.plan, call, attempt) or call.flaw or "unexplained failures")
        for call, attempts in zip(record.plan.calls, record.attempts[route], strict=True)
        if call.request.server == refused.request.server
        and (whole_server or call.request.name == refused.request.name)
        for attempt in attempts
        if may_count(route, attempt) and attempt.ended <= refusal.ended
    )
    recent = Counter(reason for _, reason in failures[-THRESHOLD:])
    return recent.most_common(1)[0][0] if recent else "no failure"


def cause(record: Record, route: str, call: Call, attempt: Attempt) -> str:
    blip = blip_met(record.plan, call, attempt)
    if not attempt.refused_by:
        return f"Forwarded, and met {blip}" if blip else "Forwarded, and failed unexplained"
    if blip:
        return f"Refused during {blip}, which a direct retry outlasted"
    return f"Refused after {opened_by(record, route, call, attempt)}"


def false_refusals(record: Record, route: str) -> list[FalseRefusal]:
    pairs = zip(record.plan.calls, record.attempts[DIRECT], record.attempts[route], strict=True)
    return [
        FalseRefusal(record.plan, call, proxied[-1], cause(record, route, call, proxied[-1]))
        for call, direct, proxied in pairs
        if direct[-1].succeeded and not proxied[-1].succeeded
    ]
