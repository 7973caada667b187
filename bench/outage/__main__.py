"""Compares a direct client, Envoy and Fuseline. Fails if Fuseline refuses too many good calls."""

import argparse
import resource
import shutil
import signal
import sys

from tests.support.environment import clean_environment

from . import faults, proxies, report
from .mix import lasting, refusals
from .mix.schedule import FULL_RUN, QUICK_RUN
from .workload import SEEDS

PARTS = ("refusals", "lasting", "faults")


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m bench.outage", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="may be repeated")
    parser.add_argument(
        "--quick", action="store_true", help=f"one seed and {QUICK_RUN:g} s a part, as a smoke test"
    )
    parser.add_argument("--each", action="store_true", help="list every false refusal")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=SEEDS, metavar="SEED", help="default: %(default)s"
    )
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    parts = options.only or PARTS
    seeds = options.seeds[:1] if options.quick else list(dict.fromkeys(options.seeds))
    duration = QUICK_RUN if options.quick else FULL_RUN
    # A stray variable would change the settings under comparison.
    clean_environment()
    if not proxies.FUSELINE.exists():
        sys.exit(f"{proxies.FUSELINE} is missing: run cargo build --release, or set FUSELINE_BIN")
    if not shutil.which("envoy"):
        sys.exit("envoy is missing: run scripts/tool envoy")
    # Unwinding stops the proxies, which the default action would leave running.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Both ends of every call are in this process, and a silent server keeps them all open.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    missed = []
    if "refusals" in parts:
        # One seed after another, since all at once need most of a core to stay on schedule.
        records = [record for seed in seeds for record in refusals.run(seed, duration)]
        print(refusals.render(records, options.each), end="\n\n", flush=True)
        missed = refusals.missed_targets(records)
    if "lasting" in parts:
        print(lasting.render(lasting.run(seeds[0], duration)), end="\n\n", flush=True)
    if "faults" in parts:
        print(report.render({seed: faults.run(seed) for seed in seeds}, proxies.envoy_version()))
    if missed:
        sys.exit(f"Fuseline missed its target for false refusals with: {', '.join(missed)}")


if __name__ == "__main__":
    main()
