"""Markdown tables and the chart."""

import os
import platform
import re
import subprocess
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from statistics import median

from .proxies import FUSELINE, Rig

Samples = dict[str, list[float]]


@dataclass(frozen=True)
class Target:
    work: str
    measured: float
    limit: float
    unit: str
    rule: str = "at most"

    def row(self) -> list[str]:
        met = {
            "at most": self.measured <= self.limit,
            "under": self.measured < self.limit,
            "at least": self.measured >= self.limit,
        }[self.rule]
        return [
            self.work,
            f"{self.rule} {number(self.limit)} {self.unit}",
            f"{number(self.measured)} {self.unit}",
            "met" if met else "**missed**",
        ]


@dataclass(frozen=True)
class Section:
    title: str
    method: str
    columns: dict[str, Samples]
    targets: list[Target] = field(default_factory=list)

    def markdown(self) -> str:
        names = dict.fromkeys(name for column in self.columns.values() for name in column)
        rows = [
            [name, *(spread(column.get(name, [])) for column in self.columns.values())]
            for name in names
        ]
        return f"### {self.title}\n\n{self.method}\n\n{table(['', *self.columns], rows)}\n"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values: list[float]) -> str:
    if len(values) < 2:
        return "".join(map(number, values))
    return f"{number(median(values))} ({number(min(values))} to {number(max(values))})"


def table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def summary(sections: list[Section]) -> str:
    rows = [target.row() for section in sections for target in section.targets]
    return f"### Targets\n\n{table(['work', 'target', 'measured', 'result'], rows)}"


def version(*command: str) -> str:
    output = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)
    found = re.search(r"\d+\.\d+\.\d+", output)
    return found[0] if found else "(unknown version)"


def hardware(rig: Rig) -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"Hardware: {models[0] if models else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory:.0f} GiB, Linux {platform.release().split('-')[0]}.\n"
        f"Fuseline {version(rig.binary, '--version')}, HAProxy {version('haproxy', '-v')}, "
        f"nginx {version('nginx', '-v')}, Envoy {version('envoy', '--version')}.\n"
        "Each proxy has one worker on one core. The load and the upstream share another.\n"
        + (
            "A quick run of one round: not for publication.\n"
            if rig.quick
            else "Figures are medians of alternating rounds, with the lowest and the highest.\n"
        )
    )


def chart(title: str, samples: Samples) -> str:
    bars = sorted((median(values), name) for name, values in samples.items())
    # It brings its own background, because an image cannot see the page's theme.
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="640" height="{56 + 30 * len(bars)}" '
        'role="img" font-family="sans-serif" font-size="14" fill="#1f2328">',
        f"<title>{escape(title)}</title>",
        '<rect width="100%" height="100%" rx="8" fill="#f6f8fa"/>',
        f'<text x="16" y="28" font-weight="bold">{escape(title)}</text>',
    ]
    for index, (value, name) in enumerate(bars):
        top, width = 46 + 30 * index, round(380 * value / bars[-1][0])
        colour = "#0969da" if name == FUSELINE else "#8c959f"
        parts += [
            f'<text x="190" y="{top + 15}" text-anchor="end">{escape(name)}</text>',
            f'<rect x="200" y="{top}" width="{width}" height="20" rx="2" fill="{colour}"/>',
            f'<text x="{208 + width}" y="{top + 15}">{number(value)}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
