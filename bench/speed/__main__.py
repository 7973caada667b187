"""Measures Fuseline beside HAProxy, nginx and Envoy, and prints Markdown tables."""

import argparse
import os
import resource
import shutil
import sys
from pathlib import Path

from tests.support.environment import clean_environment
from tests.support.paths import binary

from . import report
from .measures import CPU_PER_CALL, MEASURES
from .processes import BenchError, uncache
from .proxies import CONNECTIONS, Rig


def prepare(quick: bool) -> Rig:
    if sys.platform != "linux" or len(cores := sorted(os.sched_getaffinity(0))) < 2:
        raise BenchError("needs Linux and two cores")
    fuseline = str(binary("release"))
    # Fuseline is measured with its defaults, whatever this shell has set.
    clean_environment()
    for command in (fuseline, "haproxy", "nginx", "envoy", "wrk", "taskset"):
        if not (path := shutil.which(command)):
            raise BenchError(f"{command} is missing: run make bench")
        uncache(path)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if most < (needed := 3 * CONNECTIONS):
        raise BenchError(f"needs a limit of {needed} open files, and has {most}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (needed, most))
    rig = Rig(fuseline, proxy_core=cores[-1], load_core=cores[0], quick=quick)
    os.sched_setaffinity(0, {rig.load_core})
    return rig


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.speed", description=__doc__)
    parser.add_argument("--only", choices=MEASURES, action="append", help="may be repeated")
    parser.add_argument("--quick", action="store_true", help="one short round, as a smoke test")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="write CPU per call as SVG")
    options = parser.parse_args()
    names = options.only or list(MEASURES)
    if options.chart and "calls" not in names:
        parser.error("--chart draws the figures of --only calls")
    rig = prepare(options.quick)
    print(report.hardware(rig))
    sections = []
    for name in names:
        section = MEASURES[name](rig)
        sections.append(section)
        print(section.markdown(), flush=True)
        if name == "calls" and options.chart:
            title = "CPU per small tool call, µs (less is better)"
            svg = report.chart(title, section.columns[CPU_PER_CALL])
            options.chart.write_text(svg, encoding="utf-8")
    print(report.summary(sections))


if __name__ == "__main__":
    try:
        main()
    except BenchError as error:
        sys.exit(f"bench.speed: {error}")
