"""Of the equal ways to write the curve of a built-in model, a fit reports the usual one."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._backend import Array, backend_of, compiled
from .._linalg.factors import DenseFactor
from .._linalg.least_squares import Solution
from .problem import NonlinearProblem


class Change(NamedTuple):
    """`sources[k] = (j, sign, shift)` makes sign·pⱼ + shift the new pₖ. The others stay."""

    sources: dict[int, tuple[int, int, Any]]

    def of_values(self, p: Sequence[Array]) -> list[Array]:
        moved = {k: sign * p[j] + shift for k, (j, sign, shift) in self.sources.items()}
        return [moved.get(k, value) for k, value in enumerate(p)]

    def of_errors(self, p: Sequence[Array]) -> list[Array]:
        moved = {k: sign * p[j] for k, (j, sign, _) in self.sources.items()}
        return [moved.get(k, value) for k, value in enumerate(p)]


def in_usual_form(
    solution: Solution, problem: NonlinearProblem, symmetries: Sequence[Any]
) -> Solution:
    """The `symmetries` are those of `_models/symmetries.py`."""
    limits = backend_of(solution).detach((problem.start, problem.lower, problem.upper))
    coef, rows, undetermined = _usual_form(
        solution.coef,
        solution.factor.dense(),
        solution.undetermined,
        *limits,
        symmetries=symmetries,
        free=problem.plan.free,
    )
    return solution._replace(coef=coef, factor=DenseFactor(rows=rows), undetermined=undetermined)


@compiled
def _usual_form(
    coef: Array,
    rows: Array,
    undetermined: Array,
    start: Array,
    lower: Array | None,
    upper: Array | None,
    *,
    symmetries: Sequence[Any],
    free: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    backend = backend_of(coef)
    xp = backend.xp
    for symmetry in symmetries:
        p = xp.unstack(backend.detach(coef), axis=1)
        if (preferred := symmetry.preferred(p, xp.unstack(start, axis=1))) is None:
            continue
        wanted, change = preferred
        if not set(change.sources) <= set(free) or not backend.may_any(wanted):
            continue
        if lower is not None and upper is not None:
            # What a bound holds is at an optimum only there.
            new = change.of_values(p)
            allowed = (
                (lower[:, k] < a) & (a < upper[:, k])
                for k in change.sources
                for a in (p[k], new[k])
            )
            wanted = functools.reduce(operator.and_, allowed, wanted)
        order = [change.sources.get(k, (k,))[0] for k in range(len(p))]
        changed = (
            xp.stack(change.of_values(xp.unstack(coef, axis=1)), axis=1),
            xp.stack(change.of_errors(xp.unstack(rows, axis=2)), axis=2),
            xp.stack([undetermined[:, k] for k in order], axis=1),
        )
        coef, rows, undetermined = backend.where_rows(wanted, changed, (coef, rows, undetermined))
    return coef, rows, undetermined
