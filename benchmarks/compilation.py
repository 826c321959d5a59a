"""The time that `jax.jit` takes to trace and compile a fit and its gradient, beside a peer's."""

import importlib
import time
from typing import Any, NamedTuple

from benchmarks.machine import is_installed
from benchmarks.processes import in_fresh_process
from benchmarks.records import Contender, Settings, Target
from benchmarks.timing import format_seconds
from benchmarks.workloads import WORKLOADS
from benchmarks.workloads.stack_solvers import JAX_LSTSQ, LINEAX_QR

# Each round starts new processes, which takes seconds.
MOST_ROUNDS = 3


class Case(NamedTuple):
    name: str
    workload: str
    peer: Contender  # named as among the workload's rivals
    floor: float
    aim: float
    fusion_limit: int | None = None


class Compilation(NamedTuple):
    seconds: float
    fusions: int


CASES = (
    Case("first result", "gaps", JAX_LSTSQ, floor=0.15, aim=0.5, fusion_limit=120),
    Case("first gradient", "gradient", LINEAX_QR, floor=0.3, aim=0.7),
)


def run(settings: Settings) -> list[Target]:
    print("\ncompile: tracing and compiling under jax.jit, in a fresh process", flush=True)
    if not is_installed("jax"):
        print("  skipped: needs jax")
        return []
    return [target for case in CASES for target in _measure(case, settings)]


def _measure(case: Case, settings: Settings) -> list[Target]:
    signals, names = settings.scaled(WORKLOADS[case.workload].signals), ["lsq_xp"]
    if missing := [need for need in case.peer.requires if not is_installed(need)]:
        print(f"  skipped {case.peer.name}: needs {' and '.join(missing)}")
    elif settings.with_peers:
        names.append(case.peer.name)

    rounds = [
        [in_fresh_process(_compile, case.workload, name, signals) for name in names]
        for _ in range(min(settings.repeats, MOST_ROUNDS))
    ]
    best = [min(turns) for turns in zip(*rounds, strict=True)]
    for name, (seconds, fusions) in zip(names, best, strict=True):
        print(f"  {case.name:<16}{name:<28}{format_seconds(seconds):>10}{fusions:>6} fusions")

    ours, *peers = best
    targets = []
    if peers:
        ratio = peers[0].seconds / ours.seconds
        figure = f"{ratio:.2f}x {case.peer.name} (floor {case.floor:g}x, aim {case.aim:g}x)"
        targets.append(Target(case.name, figure, ratio >= case.floor))
    if case.fusion_limit is not None:
        figure = f"{ours.fusions} fusions (limit {case.fusion_limit})"
        targets.append(Target(case.name, figure, ours.fusions <= case.fusion_limit))
    return targets


def _compile(workload_name: str, contender_name: str, signals: int) -> Compilation:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    workload = WORKLOADS[workload_name]
    contenders = (Contender("lsq_xp", workload.ours), *workload.rivals)
    contender = next(one for one in contenders if one.name == contender_name)
    # Importing a peer is no part of its time, as importing lsq_xp is none of ours.
    for module in contender.requires:
        importlib.import_module(module)
    _warm_up(jax)

    # Compiling needs only the shapes, so a slow peer too is given the whole batch.
    problem = workload.make_problem(1, workload.points)
    arrays = problem.shared | {
        name: jax.ShapeDtypeStruct((signals, *array.shape[1:]), array.dtype)
        for name, array in problem.per_signal.items()
    }
    start = time.perf_counter()
    compiled = jax.jit(contender.solve).lower(**arrays).compile()
    seconds = time.perf_counter() - start
    return Compilation(seconds, compiled.as_text().count(" fusion("))


def _warm_up(jax: Any) -> None:
    """Start XLA and load LAPACK, which a program pays for once, whatever it compiles."""
    jnp = jax.numpy

    def factorise(a: Any) -> Any:
        return jnp.linalg.svd(a), jnp.linalg.qr(a), jnp.linalg.cholesky(a @ a.T + 1)

    jax.block_until_ready(jax.jit(factorise)(jnp.eye(3)))
