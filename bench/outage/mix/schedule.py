"""Draws the calls of a run from a seed, and says when the servers are down."""

import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from itertools import count
from math import log

from ..workload import LLM, MIX
from . import llm, mcp, mistakes
from .calls import Call, Kind

# Seconds, none of them scaled.
FULL_RUN = 300.0
QUICK_RUN = 30.0
BETWEEN_MISTAKES = 10.0
BETWEEN_STOPS = 20.0
WITHIN_BURST = 0.2
MEDIAN_TOOL_WORK = 0.05
MEDIAN_MODEL_WORK = 0.3
LONGEST_WORK = 5.0
QUICK_WORK = 0.01

SIDE_SHARE = 0.15
MOST_CALLS_STOPPED = 6


class Symptom(Enum):
    CLOSED = "refused connections"
    STATUS_503 = "503s"
    RESET = "resets"
    SILENCE = "silence"


@dataclass(frozen=True)
class Outage:
    symptom: Symptom
    begins: float
    ends: float

    def overlaps(self, began: float, ended: float) -> bool:
        return began < self.ends and ended >= self.begins


@dataclass(frozen=True)
class Plan:
    """What happens to one copy of the servers, on each route alike."""

    title: str
    rate: int
    duration: float
    calls: list[Call]
    # By server.
    outages: dict[str, Outage]


class Mix:
    def __init__(self, seed: str) -> None:
        self._chance = random.Random(seed)
        self._numbers = count(1)

    def calls(self, rate: int, duration: float) -> list[Call]:
        calls = [
            self._side(at) if self._chance.random() < SIDE_SHARE else self._healthy(at)
            for at in self._arrivals(1 / rate, duration)
        ]
        for at in self._arrivals(BETWEEN_MISTAKES, duration):
            calls += self._mistake(at)
        for at in self._arrivals(BETWEEN_STOPS, duration):
            calls += self._stop(at)
        return sorted((call for call in calls if call.at < duration), key=lambda call: call.at)

    def _arrivals(self, mean_gap: float, duration: float) -> Iterator[float]:
        at = 0.0
        while (at := at + self._chance.expovariate(1 / mean_gap)) < duration:
            yield at

    def _target(self, servers: list[str]) -> tuple[str, str]:
        targets = [(server, name) for server in servers for name in MIX[server]]
        return self._chance.choices(targets, [MIX[server][name] for server, name in targets])[0]

    def _work(self, median: float) -> float:
        return min(self._chance.lognormvariate(log(median), 1), LONGEST_WORK)

    def _tool_or_model(self, at: float, server: str, name: str, number: int) -> Call:
        if server == LLM:
            request, reply = self._chance.choice(llm.INFERENCE)(name, number)
            return Call(at, Kind.HEALTHY, request, reply, self._work(MEDIAN_MODEL_WORK))
        request, reply = mcp.tool_call(server, name, number, streamed=self._chance.random() < 0.5)
        return Call(at, Kind.HEALTHY, request, reply, self._work(MEDIAN_TOOL_WORK))

    def _healthy(self, at: float) -> Call:
        server, name = self._target(list(MIX))
        return self._tool_or_model(at, server, name, next(self._numbers))

    def _side(self, at: float) -> Call:
        server, _ = self._target(list(MIX))
        number = next(self._numbers)
        choices = llm.side_traffic(number) if server == LLM else mcp.side_traffic(server, number)
        request, reply = self._chance.choice(choices)
        return Call(at, Kind.SIDE, request, reply, QUICK_WORK)

    def _mistake(self, at: float) -> Iterator[Call]:
        flaw, mistake = self._chance.choice([*mistakes.OF_MCP.items(), *mistakes.OF_LLM.items()])
        servers = [LLM] if flaw in mistakes.OF_LLM else [name for name in MIX if name != LLM]
        server, name = self._target(servers)
        for request, reply in mistake(server, name, self._numbers):
            yield Call(at, Kind.MISTAKE, request, reply, QUICK_WORK, flaw)
            at += self._chance.expovariate(1 / WITHIN_BURST)

    def _stop(self, at: float) -> Iterator[Call]:
        """The user stops a step that is slow, and with it all of the step's parallel calls."""
        server, name = self._target(list(MIX))
        patience = self._chance.uniform(0.5, 3)
        for _ in range(self._chance.randint(1, MOST_CALLS_STOPPED)):
            number = next(self._numbers)
            call = self._tool_or_model(at, server, name, number)
            yield replace(
                call, kind=Kind.STOPPED, work=LONGEST_WORK, flaw="a user's stop", patience=patience
            )
            if server != LLM:
                request, reply = mcp.cancellation(server, number)
                yield Call(at + patience, Kind.SIDE, request, reply, QUICK_WORK)
        if server != LLM:
            request, reply = mcp.session_end(server)
            yield Call(at + patience + QUICK_WORK, Kind.SIDE, request, reply, QUICK_WORK)
