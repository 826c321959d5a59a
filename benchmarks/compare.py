"""Time two revisions of lsq_xp in turn on today's workloads, and report what became slower.

The exit status is 1 if anything did, or if the two give different answers.
"""

import argparse
import io
import multiprocessing
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from benchmarks import revision
from benchmarks.race import relative_difference
from benchmarks.records import Settings, Target
from benchmarks.timing import format_seconds

ROOT = Path(__file__).resolve().parents[1]
#: A slowdown counts only if it outlasts this many sets of rounds, since noise seldom does.
ATTEMPTS = 3


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("old", help="a git revision")
    parser.add_argument("new", nargs="?", help="another (default: the working tree)")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these workloads, or shapes")
    parser.add_argument("--slower", type=float, default=1.15, help="the ratio of times that fails")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply every batch by this")
    parser.add_argument("--repeats", type=int, default=5, help="rounds to take the best of")
    arguments = parser.parse_args()
    if not min(arguments.slower, arguments.scale, arguments.repeats) > 0:
        parser.error("--slower, --scale and --repeats must be positive")
    return arguments


@contextmanager
def process_for(name: str | None) -> Iterator[ProcessPoolExecutor]:
    """A process that imports lsq_xp as it is in that revision, or in the working tree."""
    with tempfile.TemporaryDirectory() as folder:
        if name is not None:
            command = ["git", "archive", "--format=zip", "--end-of-options", name, "lsq_xp"]
            done = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
            if done.returncode:
                raise SystemExit(f"Cannot read lsq_xp at {name!r}: {done.stderr.decode().strip()}")
            zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)
        spawn, source = multiprocessing.get_context("spawn"), ROOT if name is None else Path(folder)
        with ProcessPoolExecutor(1, spawn, revision.load, (source,)) as process:
            yield process


def compare(
    case: revision.Case, both: Sequence[ProcessPoolExecutor], settings: Settings, slower: float
) -> Target:
    new = both[1].submit(revision.prepare, case, settings).result()
    try:
        old = both[0].submit(revision.prepare, case, settings).result()
    except (AttributeError, TypeError) as error:
        print(f"  {case!s:<50}not in the old revision: {error}", flush=True)
        return Target(str(case), "is new", met=True)
    for name, expected in old.items():
        if not relative_difference(new[name], expected) <= case.tolerance:
            return Target(str(case), f"the answers differ on {name}", met=False)

    def take_round() -> list[float]:
        return [process.submit(revision.take_turn).result() for process in both]

    rounds = []
    for _ in range(ATTEMPTS):
        rounds += [take_round() for _ in range(settings.repeats)]
        before, after = map(min, zip(*rounds, strict=True))
        if after <= slower * before:
            break
    times = f"{format_seconds(before):>10}{format_seconds(after):>10}{before / after:>8.2f}x"
    print(f"  {case!s:<50}{times}", flush=True)
    return Target(str(case), f"takes {after / before:.2f}x as long", after <= slower * before)


def main() -> int:
    arguments = parse_arguments()
    settings = Settings(arguments.scale, arguments.repeats, with_peers=False)
    with process_for(arguments.old) as old, process_for(arguments.new) as new:
        cases = new.submit(revision.cases, arguments.only).result()
        print(f"  {'':<50}{'old':>10}{'new':>10}{'speed':>9}")
        targets = [compare(case, (old, new), settings, arguments.slower) for case in cases]
    worse = [target for target in targets if not target.met]
    print("\nWorse:" if worse else "\nNothing became slower.", *worse, sep="\n")
    return int(bool(worse))


if __name__ == "__main__":
    sys.exit(main())
