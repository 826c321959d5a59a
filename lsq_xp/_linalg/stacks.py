"""Takes in the stacks of matrices that `lstsq`, `pinv` and `gram_schmidt` are given."""

import math
from typing import Any

from .._arrays import batch_last, largest, nonzero, read_numbers
from .._backend import Array, Backend, DType, backend_of
from .._checks import check_real, check_terms
from .normal import Normal, drift_of, factor_gram
from .triangular import diagonal_of


def read_matrices(value: Any, backend: Backend) -> Array:
    # Before reading too, which may copy.
    check_terms("a", min(getattr(value, "shape", ())[-2:]) if getattr(value, "ndim", 0) > 1 else 0)
    a = read_numbers(value, "a", backend)
    if a.ndim < 2:
        raise ValueError(f"a must have shape (..., m, n), but its shape is {tuple(a.shape)}")
    check_terms("a", min(a.shape[-2:]))
    return a


def read_cutoff(rtol: Any, a: Array, dtype: DType) -> float:
    if rtol is None:
        return float(max(a.shape[-2:]) * backend_of(a).limits(dtype).eps)
    cutoff = check_real("rtol", rtol)
    if not 0 <= cutoff < math.inf:
        raise ValueError(f"rtol must be finite and not negative, but it is {cutoff}")
    return min(cutoff, 1.0)


def scaled_columns(a: Array, dtype: DType) -> tuple[Array, Array, Array]:
    """The columns `(n, m, batch)` of `a`, over each matrix's largest entry.

    Also returns that scale, and whether the matrix is finite. One that is not becomes zero.
    """
    backend = backend_of(a)
    columns = batch_last(backend.xp.matrix_transpose(backend.cast(a, dtype)))
    columns = backend.workspace(columns)
    scale = largest(columns, (0, 1))[0, 0, :]
    finite = backend.xp.isfinite(scale)
    if backend.maybe_any(~finite):
        columns = backend.keep(finite, columns)
    scale = nonzero(backend.keep(finite, scale))
    return columns / scale, scale, finite


def factor_stack(a: Array, cutoff: float) -> Normal:
    """Factorise AᴴA for a stack `(batch, m, n)`, trusting only what is surely of full rank."""
    backend = backend_of(a)
    xp, gram = backend.xp, backend.contiguous(batch_last(backend.gram(a)))
    normal = factor_gram(gram, drift_of(a.shape[1], a))
    # The traces of G and G⁻¹ bound σ_max² and 1 / σ_min² from above.
    spread = xp.sum(diagonal_of(gram), axis=0) * xp.sum(normal.variances, axis=0)
    return normal._replace(trusted=normal.trusted & (spread * cutoff**2 < 1))


def all_finite(a: Array) -> Array:
    """Whether each matrix of a stack `(batch, m, n)` is finite."""
    xp = backend_of(a).xp
    return xp.all(xp.isfinite(a), axis=(1, 2))


def footprint(a: Array, dtype: DType, right_sides: int = 0) -> int:
    """The bytes that factorising one matrix takes."""
    m, n = a.shape[-2:]
    return int(backend_of(a).itemsize(dtype) * (4 * (m + n) * (min(m, n) + right_sides) + 8))


def unit_columns(a: Array) -> tuple[Array, Array]:
    """As `scaled_columns`, but batch first and differentiable, with the scale a constant."""
    backend = backend_of(a)
    a = backend.keep(all_finite(a)[:, None, None], a)
    scale = nonzero(backend.detach(largest(a, (1, 2))))
    return backend.xp.matrix_transpose(a) / scale, scale
