"""Poses and solves the stacks of matrices that `lstsq` and `pinv` are given."""

import functools
import math
from typing import Any

from .._arrays import read_numbers
from .._backend import Array, Backend, DType, backend_of, batch_size, compiled
from .._checks import check_real, check_terms
from .._doubled import Doubled
from .derivatives import with_derivatives
from .matrices import Matrix
from .problem import LeastSquares, Solution
from .projection import Projection
from .refine import refine
from .solve import solve

#: a `(count or 1, m, n)`, and b `(count or 1, m, k)` or None for the identity.
Systems = tuple[Array, Array | None]


def read_matrices(value: Any, backend: Backend) -> Array:
    # Before reading too, which may copy.
    check_terms("a", min(getattr(value, "shape", ())[-2:]) if getattr(value, "ndim", 0) > 1 else 0)
    a = read_numbers(value, "a", backend)
    if a.ndim < 2:
        raise ValueError(f"a must have shape (..., m, n), but its shape is {tuple(a.shape)}")
    check_terms("a", min(a.shape[-2:]))
    return a


def read_rtol(rtol: Any, a: Array, dtype: DType) -> float:
    if rtol is None:
        return float(max(a.shape[-2:]) * backend_of(a).finfo(dtype).eps)
    rtol = check_real("rtol", rtol)
    if not 0 <= rtol < math.inf:
        raise ValueError(f"rtol must be finite and not negative, but it is {rtol}")
    return min(rtol, 1.0)


def all_finite(a: Array) -> Array:
    """Whether each matrix of a stack `(batch, m, n)` is finite."""
    xp = backend_of(a).xp
    return xp.all(xp.isfinite(a), axis=(1, 2))


@compiled
def solve_stack(
    systems: Systems, *, dtype: DType, rtol: float, method: str, refined: bool = False
) -> Solution:
    """The solutions of systems that are not empty. The factor is kept only for derivatives."""
    backend, (a, b) = backend_of(systems[0]), systems
    problem_of = functools.partial(_problem_of, dtype=dtype, rtol=rtol)
    differentiating, constants = backend.differentiating(systems), backend.detach(systems)
    (matrices, m, n), k = a.shape, 0 if b is None else b.shape[2]
    shared = None
    if matrices == 1 < batch_size(systems):
        shared = Projection.of(problem_of((constants[0], None)), method)

    def solve_tile(tile: Systems) -> Solution:
        problem = problem_of(tile)
        if shared is None:
            solution = solve(problem, method)
        else:
            solution, _ = shared.solve_or(
                lambda rest: (solve(rest, method, shared=shared.factorisation), None),
                problem,
                problem.b,
            )
        if refined:
            solution, _ = refine(problem, Doubled.of(problem.matrix.columns), solution)
        # The result has x in columns, and is stored fastest if the tile has too.
        x = backend.xp.matrix_transpose(backend.contiguous(backend.xp.matrix_transpose(solution.x)))
        return solution._replace(x=x, factor=solution.factor if differentiating else None)

    copies = 2 if method == "auto" and m >= n else 4
    elements = (m + n) * copies * (k + (shared is None) * min(m, n)) + refined * 16 * m * n * k
    footprint = backend.finfo(dtype).itemsize * (elements + 8)
    solution = backend.map_tiles(solve_tile, constants, footprint)
    if not differentiating:
        return solution
    min_norm = (solution.rank == m) | (method in ("auto", "svd"))
    return with_derivatives(problem_of, systems, solution, min_norm, 4 * footprint)


def _problem_of(
    systems: Systems, good: Array | None = None, *, dtype: DType, rtol: float
) -> LeastSquares:
    backend, (a, b) = backend_of(systems[0]), systems
    xp, (_, m, n) = backend.xp, a.shape
    if good is not None:
        a = backend.keep(xp.isfinite(a), a)
        b = None if b is None else backend.keep(good[:, None, None], b)
    if b is not None:
        b = xp.matrix_transpose(xp.broadcast_to(b, (batch_size((a, b)), *b.shape[1:])))
    matrix = Matrix(columns=xp.matrix_transpose(backend.cast(a, dtype)))
    problem = LeastSquares.given(matrix, (m, n), dtype, rtol, backend)
    return problem._replace(b=b)
