"""Which combinations of its coefficients a fit determines, and which its constraints set."""

from typing import Any, NamedTuple

from .._arrays import adjoint, from_rows, identity, largest, multiply, nonzero, norm, to_rows
from .._backend import Array, backend_of, compiled, tree_map
from .._basis import WorkingBasis
from .._linalg.least_squares import Factor, default_rtol
from .._linalg.lstsq import solve_stack
from .combinations import in_working_basis, working_rows

# A contrast that lies further than this share outside the row space is never taken as estimable.
_MOST_DEPARTURE = 1e-2


class Gram(NamedTuple):
    """What tells which contrasts of a rank-deficient design are estimable."""

    matrix: Array  # AᴴWA, (signals, n, n), right on and above the diagonal
    floors: Array  # the least that each entry of the diagonal counts as, (signals, 1, n)


def is_estimable(fit: Any, c: Array | None = None) -> Array | None:
    """For each row of c, or each coefficient, `(*batch, k)`; None if only full rank can tell.

    It holds for every signal of full rank.
    """
    backend, batch, n = backend_of(fit.status), tuple(fit.status.shape), fit.coef.shape[-1]
    if fit._has_scale is None:
        return None
    if fit._gram is None:
        evidence = to_rows(fit._undetermined, batch)
        deficient = backend.xp.any(evidence, axis=1)
    else:
        evidence = tree_map(lambda a: to_rows(a, batch, 2), (fit._gram, fit._factor))
        deficient = to_rows(fit.rank, batch, 0) < n
    if not backend.may_any(deficient):
        return backend.full((*batch, n if c is None else c.shape[0]), True, backend.xp.bool)
    c = identity(n, fit.coef.dtype, backend) if c is None else c
    rows = backend.detach((deficient, evidence, working_rows(fit), c))
    test = _avoids_undetermined if fit._gram is None else _is_in_row_space
    return from_rows(_where_deficient(*rows, test=test), batch)


@compiled
def _where_deficient(
    deficient: Array, evidence: Any, basis: WorkingBasis, c: Array, *, test: Any
) -> Array:
    backend, (k, n) = backend_of(c), c.shape

    def of_tile(tile: tuple[Array, Any, WorkingBasis]) -> Array:
        return test(tile[1], in_working_basis(tile[2], c).rows) | ~tile[0][:, None]

    every = backend.full((deficient.shape[0], k), True, backend.xp.bool)
    batch = deficient, evidence, basis
    return backend.apply_where(deficient, of_tile, batch, every, 64 * n * (n + k))


def _avoids_undetermined(undetermined: Array, rows: Array) -> Array:
    return ~backend_of(rows).xp.any(undetermined[:, None, :] & (rows != 0), axis=-1)


def _is_in_row_space(evidence: tuple[Gram, Factor], rows: Array) -> Array:
    """Whether c·G⁻·G = c, where G⁻ = S·Sᴴ (Searle, Linear Models, chapter 5)."""
    (upper, floors), factor = evidence[0], evidence[1].dense()
    backend, n = backend_of(rows), rows.shape[2]
    xp, eps, rows = backend.xp, backend.finfo(factor.dtype).eps, backend.cast(rows, factor.dtype)
    gram = xp.triu(upper) + adjoint(xp.triu(upper, k=1))
    lengths = nonzero(xp.sqrt(xp.maximum(xp.real(xp.linalg.diagonal(gram))[:, None, :], floors)))
    solved = multiply(multiply(rows, xp.matrix_transpose(factor)), backend.conj(factor))
    size, rounding = norm(rows / lengths), default_rtol(n, eps) * norm(solved * lengths)
    # Half the digits, or more where the rounding of G shows, up to a limit.
    allowed = xp.minimum(eps**0.5 * size + rounding, _MOST_DEPARTURE * size)
    return norm((rows - multiply(solved, gram)) / lengths) <= allowed


def is_set_by_constraints(fit: Any) -> Array:
    matrix = fit._constraints
    return is_constrained(fit, identity(matrix.shape[-1], matrix.dtype, backend_of(matrix)))


def is_constrained(fit: Any, c: Array) -> Array:
    """Which rows of c combine a signal's constraints. Their standard error is only rounding."""
    backend, given = backend_of(c), fit._constraints
    xp, (p, n) = backend.xp, given.shape[-2:]
    if 0 in (*given.shape, *c.shape):
        return backend.zeros(c.shape[:1], xp.bool)
    matrices, c = backend.detach((xp.reshape(given, (-1, p, n)), c))
    found = _combines(matrices[:1, ...], c)
    if matrices.shape[0] == 1:
        return found[0, :]
    # Equal bounds may hold other coefficients in each signal.
    differs = xp.any(matrices != matrices[:1, ...], axis=(1, 2))
    found = backend.apply_where(differs, lambda own: _combines(own, c), matrices, found, cheap=True)
    found = xp.broadcast_to(found, (matrices.shape[0], c.shape[0]))
    return xp.reshape(found, (*given.shape[:-2], c.shape[0]))


def _combines(matrix: Array, c: Array) -> Array:
    backend, n = backend_of(c), c.shape[1]
    xp = backend.xp
    dtype = xp.result_type(matrix.dtype, c.dtype)
    matrix = backend.cast(matrix / nonzero(largest(matrix)), dtype)
    scale = nonzero(largest(matrix, 1))
    rows = backend.cast(c, dtype) / scale
    systems = tuple(map(xp.matrix_transpose, (matrix / scale, rows / nonzero(largest(rows)))))
    rtol = default_rtol(n, backend.finfo(dtype).eps)
    rss = solve_stack(systems, dtype=dtype, rtol=rtol, method="svd").rss
    return rss <= (4 * default_rtol(n, backend.finfo(c.dtype).eps)) ** 2
