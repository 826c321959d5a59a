"""The Moore-Penrose pseudo-inverse of a stack of matrices."""

from typing import Any, NamedTuple

from .._arrays import adjoint, batch_first, from_rows, largest, multiply, to_rows, working_type
from .._backend import Array, DType, backend_of, common_backend, compiled
from .._checks import check_choice
from .._piecewise import piecewise
from .derivatives import System, factor_step
from .factorise import factorise
from .ladder import climb, settle_pending
from .stacks import (
    factor_stack,
    footprint,
    read_cutoff,
    read_matrices,
    scaled_columns,
    unit_columns,
)
from .status import PENDING, Status, status_from


class _Inverse(NamedTuple):
    pinv: Array
    status: Array
    inverse: Array | None  # S for a over its largest entry; kept only for derivatives


@piecewise
def pinv(a: Any, *, method: str = "auto", rtol: float | None = None) -> Array:
    """The pseudo-inverse of every matrix of a stack.

    Parameters
    ----------
    a : array, shape (..., m, n)
        Tall, wide or rank-deficient; real or complex.
    method : {"auto", "svd"}
        `"auto"` takes the SVD only where the rank is in doubt; `"svd"` always does.
    rtol : float, optional
        Singular values under `rtol` times the largest count as zero. Default: `max(m, n) * eps`.

    Returns
    -------
    array, shape (..., n, m)
        All NaN for a matrix that is not finite.
    """
    check_choice("method", method, ("auto", "svd"))
    backend = common_backend(a=a)
    with backend.active():
        a = read_matrices(a, backend)
        dtype, batch, (m, n) = working_type(a, backend), tuple(a.shape[:-2]), a.shape[-2:]
        cutoff = read_cutoff(rtol, a, dtype)
        if 0 in a.shape:
            return backend.zeros((*batch, n, m), dtype)
        # The pseudo-inverse commutes with the transpose, so a wide matrix is stood up.
        upright = backend.xp.matrix_transpose if m < n else lambda same: same
        a = to_rows(upright(a), batch, 2)
        keep = backend.differentiating(a)
        fixed = backend.detach(a)
        options: dict[str, Any] = {"dtype": dtype, "cutoff": cutoff, "keep": keep}

        def factorised(previous: _Inverse | None) -> _Inverse:
            return _by_factors(fixed, previous, method=method, **options)

        if method == "auto" and a.shape[0] > 1:
            found = climb([factorised], _by_normal_equations(fixed, **options))
        else:
            found = factorised(None)
        return upright(from_rows(_with_derivatives(a, found) if keep else found.pinv, batch))


@compiled
def _by_normal_equations(a: Array, *, dtype: DType, cutoff: float, keep: bool) -> _Inverse:
    """A⁺ = (AᴴA)⁻¹·Aᴴ where that loses less than a digit. The others are left pending."""
    backend = backend_of(a)

    def invert_tile(tile: Array) -> _Inverse:
        tile = backend.cast(tile, dtype)
        normal = factor_stack(tile, cutoff)
        s = normal.inverse
        covariance = backend.stacked_product(s, backend.conj(backend.xp.permute_dims(s, (1, 0, 2))))
        return _Inverse(
            pinv=backend.matmul(backend.contiguous(batch_first(covariance)), adjoint(tile)),
            status=status_from((~normal.trusted | normal.rough, PENDING)),
            inverse=batch_first(s) * largest(tile, (1, 2)) if keep else None,
        )

    return backend.map_tiles(invert_tile, a, footprint(a, dtype) // 2)


@compiled
def _by_factors(
    a: Array, previous: _Inverse | None, *, method: str, dtype: DType, cutoff: float, keep: bool
) -> _Inverse:
    backend = backend_of(a)

    def invert_tile(tile: Array) -> _Inverse:
        columns, scale, finite = scaled_columns(tile, dtype)
        factors = factorise(columns, backend.full((1,), cutoff, scale.dtype), method)
        inverse = backend.fill(~finite, float("nan"), factors.inverse / scale)
        product = backend.stacked_product(inverse, backend.conj(factors.q))
        return _Inverse(
            pinv=backend.contiguous(batch_first(product)),
            status=status_from(
                (factors.rank < columns.shape[0], Status.RANK_DEFICIENT),
                (~finite, Status.NONFINITE),
            ),
            inverse=batch_first(factors.inverse) if keep else None,
        )

    return settle_pending(invert_tile, a, footprint(a, dtype), previous)


@compiled
def _with_derivatives(a: Array, found: _Inverse) -> Array:
    backend = backend_of(a)
    status = found.status[:, None, None]
    good = status != int(Status.NONFINITE)
    columns, scale = unit_columns(backend.cast(a, found.pinv.dtype))
    system = System(columns, None, None, None, status == int(Status.RANK_DEFICIENT))
    st = backend.implicit(backend.xp.matrix_transpose(found.inverse), factor_step, system)
    unit = backend.implicit(backend.keep(good, found.pinv) * scale, _formula, (st, columns))
    return backend.fill(~good, float("nan"), unit / scale)


def _formula(_solution: Array, _here: Any, moved: tuple[Array, Array]) -> Array:
    """A⁺ = S·(A·S)ᴴ holds all along, so it serves as its own step."""
    st, columns = moved
    return backend_of(st).conj(multiply(adjoint(st), multiply(st, columns)))
