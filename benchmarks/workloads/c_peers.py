"""Compile the solvers of c_peers.c for this processor, and run them on every core."""

import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from benchmarks.machine import cores
from benchmarks.records import Answer, Array, Contender, Role

SOURCE = Path(__file__).with_suffix(".c")
FLAGS = "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"
# The terms that each solver is written for.
GAPS_TERMS, OWN_X_TERMS, LSTSQ_TERMS, CLIP_TERMS, UNMIX_TERMS = 11, 9, 6, 4, 6


class NotBuiltError(Exception):
    """There is no C compiler, or it refused the source."""


def contender(solve: Callable[..., Answer], *, floor: float, aim: float) -> Contender:
    return Contender("C by hand", solve, role=Role.C, why_not=why_not, floor=floor, aim=aim)


def why_not() -> str | None:
    try:
        _library()
    except NotBuiltError as error:
        return str(error)
    return None


def gaps(x: Array, y: Array) -> Answer:
    return _with_rss(_run("gaps", [chebvander(x, 2 * GAPS_TERMS - 2)], [y], GAPS_TERMS + 1))


def own_x(x: Array, y: Array) -> Answer:
    return _with_rss(_run("own_x", [], [x, y], OWN_X_TERMS + 1))


def lstsq(a: Array, b: Array) -> Answer:
    found = _run("lstsq", [], [a, b], LSTSQ_TERMS + 1)
    return {"coef": found[:, :-1], "rss": found[:, -1:]}


def clip(x: Array, y: Array, *, medians: float) -> Answer:
    table = chebvander(x, 2 * CLIP_TERMS - 2)
    return {"coef": _run("clip", [table, np.array([medians])], [y], CLIP_TERMS)}


def unmix(design: Array, y: Array) -> Answer:
    return {"coef": _run("unmix", [design, design.T @ design], [y], UNMIX_TERMS)}


def whittaker(band: Array, y: Array) -> Answer:
    return {"coef": _run("whittaker", [band], [y], y.shape[1])}


def _with_rss(found: Array) -> Answer:
    return {"coef": found[:, :-1], "rss": found[:, -1]}


@functools.cache
def _library() -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if not shutil.which(compiler[0]):
        raise NotBuiltError(f"needs a C compiler, and {compiler[0]} was not found")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        built = Path(folder, "c_peers.so")
        command = [*compiler, *FLAGS, SOURCE, "-o", built]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            errors = (line for line in done.stderr.splitlines() if "error" in line)
            raise NotBuiltError(f"{compiler[0]} failed: {next(errors, done.stderr.strip())}")
        return ctypes.CDLL(str(built))


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores())


def _run(name: str, shared: Sequence[Array], batched: Sequence[Array], width: int) -> Array:
    """Call a solver on an equal share of the signals for each core; each gives `width` values."""
    solver = getattr(_library(), name)
    block = ctypes.c_int.in_dll(_library(), "signals_in_a_block").value
    signals, points = batched[-1].shape[:2]
    # Room for a whole last block, in which the last signal is repeated.
    out = np.empty((-(-signals // block) * block, width))

    def solve(inputs: Sequence[Array], rows: Array) -> None:
        arrays = [np.ascontiguousarray(a, np.float64) for a in (*shared, *inputs)]
        pointers = [ctypes.c_void_p(a.ctypes.data) for a in (*arrays, rows)]
        solver(ctypes.c_long(len(rows)), ctypes.c_int(points), *pointers)

    blocks = signals // block
    edges = [block * (blocks * core // cores()) for core in range(cores() + 1)]
    mine, *others = [([a[s] for a in batched], out[s]) for s in map(slice, edges, edges[1:])]
    running = [_helpers().submit(solve, *share) for share in others]
    solve(*mine)
    if rest := range(edges[-1], len(out)):
        solve([a.take(rest, axis=0, mode="clip") for a in batched], out[edges[-1] :])
    for share in running:
        share.result()
    return out[:signals]
