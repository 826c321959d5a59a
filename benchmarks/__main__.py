"""Time lsq_xp against its peers, and measure its memory and growth.

The exit status is 1 if answers disagree, or if a run at full size misses a floor or limit.
"""

import argparse
import sys

from benchmarks import growth, machine, memory, speed
from benchmarks.records import Settings
from benchmarks.workloads import WORKLOADS

SCALING_CHECKS = {"memory": memory.run, "growth": growth.run}
NAMES = [*WORKLOADS, *SCALING_CHECKS]


def parse_arguments() -> tuple[list[str], Settings]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--ours", action="store_true", help="skip the peers")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply every batch by this")
    parser.add_argument("--repeats", type=int, default=5, help="rounds to take the best of")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"no benchmark named {unknown[0]!r}; choose from {', '.join(NAMES)}")
    if not (arguments.scale > 0 and arguments.repeats > 0):
        parser.error("--scale and --repeats must be positive")
    settings = Settings(arguments.scale, arguments.repeats, with_peers=not arguments.ours)
    return arguments.names or NAMES, settings


def main() -> int:
    names, settings = parse_arguments()
    print(machine.describe())

    targets = []
    for name in names:
        if name in WORKLOADS:
            targets += speed.run(WORKLOADS[name], settings)
        else:
            targets += SCALING_CHECKS[name](settings)

    if targets:
        print("\nSummary", *targets, sep="\n")
    if settings.scale < 1:
        print(f"\nAt --scale {settings.scale:g} the verdicts do not count: they need full size.")
        return 0
    return 0 if all(target.met for target in targets) else 1


if __name__ == "__main__":
    sys.exit(main())
