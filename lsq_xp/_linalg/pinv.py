"""The Moore-Penrose pseudo-inverse of a stack of matrices."""

from typing import Any

from .._arrays import from_rows, to_rows, working_type
from .._backend import Array, common_backend
from .._checks import check_choice
from .._distributed import distributed
from .stacks import read_matrices, read_rtol, solve_stack
from .status import nan_where_failed


@distributed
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
        xp, rtol = backend.xp, read_rtol(rtol, a, dtype)
        if 0 in a.shape:
            return backend.zeros((*batch, n, m), dtype)
        # The pseudo-inverse commutes with the transpose, so a wide matrix is stood up.
        tall = to_rows(xp.matrix_transpose(a) if m < n else a, batch, 2)
        solution = solve_stack((tall, None), dtype=dtype, rtol=rtol, method=method)
        rows = nan_where_failed(solution.status, solution.x)
        return from_rows(rows if m < n else xp.matrix_transpose(rows), batch)
