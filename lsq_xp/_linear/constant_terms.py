"""Warns of a constant term that `Ridge` shrinks, since it cannot know it for the intercept."""

from collections.abc import Sequence
from typing import Any

from .._arrays import working_type
from .._backend import Array, backend_of, tree_map
from .._basis import Basis, Binding
from .._basis.functions import Functions
from .._warnings import warn
from .penalties import Ridge


def warn_of_constant_column(design: Array, names: Sequence[str], penalty: Any) -> None:
    """For a design `(..., m, n)` without an intercept. The first signal's speaks for all."""
    if _shrinks_all(penalty) and 0 not in design.shape:
        constant = _constant_columns(design[(0,) * (design.ndim - 2) + (...,)])
        # With nothing else to shrink, the constant must be what was meant.
        if 0 < len(constant) < len(names):
            _warn(f"column {names[constant[0]]!r} of design", "pass intercept=True")


def warn_of_constant_function(basis: Basis, binding: Binding, penalty: Any) -> None:
    """For the terms of any `Functions` in a basis, at the first signal's x."""
    parts = [part for part in basis._summands() if isinstance(part, Functions)]
    if not parts or not _shrinks_all(penalty) or basis._constant() is not None:
        return
    x = tree_map(lambda a: a[:1, :], binding.samples.x)
    backend, points = binding.backend, x[0].high
    # Where x is constant, or not known yet, so is every term.
    if 0 in points.shape or not backend.is_concrete(points := backend.detach(points)):
        return
    if not backend.any(backend.xp.abs(points[:, 1:] - points[:, :-1]) > 0):
        return
    for part in parts:
        columns = part._working_basis(binding).columns(x, x[0].dtype)
        constant = _constant_columns(backend.xp.matrix_transpose(columns[:, 0, :]))
        if 0 < len(constant) < len(basis):
            _warn(f"term {part._labels()[constant[0]]!r} of Functions", "add Polynomial(0)")
            return


def _shrinks_all(penalty: Any) -> bool:
    is_plain = isinstance(penalty, Ridge) and penalty.matrix is None
    return is_plain and (penalty._alpha is None or penalty._alpha.number != 0)


def _constant_columns(matrix: Array) -> list[int]:
    """Those that have one value, other than zero, in all the complete rows; none under a trace."""
    backend = backend_of(matrix)
    if not backend.is_concrete(matrix := backend.detach(matrix)):
        return []
    xp, matrix = backend.xp, backend.cast(matrix, working_type(matrix, backend))
    complete = xp.all(matrix == matrix, axis=1)
    row = matrix[int(xp.argmax(backend.cast(complete, xp.int8))), :]
    constant = xp.all((matrix == row) | ~complete[:, None], axis=0) & (row != 0)
    if not backend.any(constant & xp.any(complete)):
        return []
    return [k for k in range(matrix.shape[1]) if backend.any(constant[k])]


def _warn(term: str, remedy: str) -> None:
    warn(
        f"{term} is constant, and Ridge shrinks it towards zero like any other. Drop it and "
        f"{remedy}, which is not penalised; or give Ridge the matrix that you mean."
    )
