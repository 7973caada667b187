"""The schedule of calls, the faults, and the settings that both proxies share."""

import random
from dataclasses import dataclass
from enum import Enum

SEEDS = (1, 2, 3)
CALLS_PER_SECOND = 20
THRESHOLD = 5

# Seconds, scaled down so that a fault spans several ejections in a short run.
DURATION = 30.0
FAULT_BEGINS, FAULT_ENDS = 4.0, 22.0
PROXY_TIMEOUT = 1.0
EJECTION = 2.0
# Barely longer than the proxies', so that theirs fires first without flattering them.
CLIENT_TIMEOUT = 1.1

LLM = "llm"
# The relative share of calls for each tool or model of each server.
MIX = {
    "search": {"lookup": 3, "fetch": 2, "rank": 1},
    "files": {"read": 1, "list": 1},
    LLM: {"large": 2, "small": 2},
}


@dataclass(frozen=True)
class Call:
    number: int
    at: float
    server: str
    name: str


class Symptom(Enum):
    RESET = "resets each connection, as a closed port could not count calls"
    SILENCE = "reads each call and never answers"
    STATUS_500 = "answers HTTP 500"
    ERROR_IN_200 = "answers JSON-RPC error -32603 with HTTP 200"
    STALL = "sends its headers and a role-only delta, then nothing"


@dataclass(frozen=True)
class Fault:
    title: str
    symptom: Symptom
    server: str
    only: str | None = None

    def strikes(self, call: Call) -> bool:
        """Goes by the schedule, not the clock, so that every route has the same doomed calls."""
        aimed_at = call.server == self.server and self.only in (None, call.name)
        return aimed_at and FAULT_BEGINS <= call.at < FAULT_ENDS


FAULTS = [
    Fault("Dead server", Symptom.RESET, "search"),
    Fault("Hung server", Symptom.SILENCE, "search"),
    Fault("One broken tool", Symptom.STATUS_500, "search", only="lookup"),
    Fault("Errors inside 200s", Symptom.ERROR_IN_200, "search"),
    Fault("Stalled model", Symptom.STALL, LLM, only="large"),
]


def schedule(seed: int) -> list[Call]:
    chance = random.Random(seed)
    targets = [(server, name) for server, names in MIX.items() for name in names]
    weights = [MIX[server][name] for server, name in targets]
    calls: list[Call] = []
    at = 0.0
    while (at := at + chance.expovariate(CALLS_PER_SECOND)) < DURATION:
        [(server, name)] = chance.choices(targets, weights)
        calls.append(Call(len(calls), at, server, name))
    return calls
