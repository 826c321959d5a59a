"""Time lsq_xp against its peers, and measure its memory, growth and overheads.

The exit status is 1 if answers disagree, or if a run at full size misses a floor or limit.
With --backend, only lsq_xp is timed, on that library and beside its own time on NumPy.
"""

import argparse
import re
import sys

from benchmarks import (
    calls,
    cliffs,
    compilation,
    convergence,
    coverage,
    cube,
    devices,
    growth,
    kernels,
    machine,
    memory,
    new_model,
    on_device,
    shapes,
    speed,
    traffic,
)
from benchmarks.records import Settings
from benchmarks.workloads import WORKLOADS

SCALING_CHECKS = {
    "shapes": shapes.run,
    "kernels": kernels.run,
    "cliffs": cliffs.run,
    "memory": memory.run,
    "growth": growth.run,
    "cube": cube.run,
    "convergence": convergence.run,
    "coverage": coverage.run,
}
OVERHEAD_CHECKS = {
    "compile": compilation.run,
    "calls": calls.run,
    "traffic": traffic.run,
    "new-model": new_model.run,
}
CHECKS = SCALING_CHECKS | OVERHEAD_CHECKS
NAMES = [*WORKLOADS, *CHECKS]


def parse_arguments() -> tuple[list[str], Settings, devices.OnDevice | None]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--ours", action="store_true", help="skip the peers")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply every batch by this")
    parser.add_argument("--repeats", type=int, default=5, help="rounds to take the best of")
    parser.add_argument("--backend", choices=devices.LIBRARIES, help="run lsq_xp on this library")
    parser.add_argument("--device", help="for --backend: cpu, cuda or cuda:N (default: cuda)")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"no benchmark named {unknown[0]!r}; choose from {', '.join(NAMES)}")
    if not (arguments.scale > 0 and arguments.repeats > 0):
        parser.error("--scale and --repeats must be positive")
    settings = Settings(arguments.scale, arguments.repeats, with_peers=not arguments.ours)
    if arguments.backend is None:
        if arguments.device is not None:
            parser.error("--device needs --backend")
        return arguments.names or NAMES, settings, None

    device = arguments.device or "cuda"
    if not re.fullmatch(r"cpu|cuda(:\d+)?", device):
        parser.error(f"--device must be cpu, cuda or cuda:N, not {device!r}")
    if on_numpy := [name for name in arguments.names if name in SCALING_CHECKS]:
        parser.error(f"{on_numpy[0]} is measured on NumPy alone; drop --backend")
    if fixed := [name for name in arguments.names if name in OVERHEAD_CHECKS]:
        parser.error(f"{fixed[0]} chooses its own library; drop --backend")
    library = devices.open_device(arguments.backend, device)
    return arguments.names or list(WORKLOADS), settings, library


def main() -> int:
    names, settings, library = parse_arguments()
    print(machine.describe())
    if library is not None:
        print(f"Device: {library.hardware}, through {library.name} {library.version}")
        for name in names:
            on_device.run(WORKLOADS[name], library, settings)
        return 0

    targets = []
    for name in names:
        if name in WORKLOADS:
            targets += speed.run(WORKLOADS[name], settings)
        else:
            targets += CHECKS[name](settings)

    if targets:
        print("\nSummary", *targets, sep="\n")
    if settings.scale < 1:
        print(f"\nAt --scale {settings.scale:g} the verdicts do not count: they need full size.")
        return 0
    return 0 if all(target.met for target in targets) else 1


if __name__ == "__main__":
    sys.exit(main())
