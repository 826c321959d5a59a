"""Reads the penalty, bounds and constraints of a linear fit, and puts them on its signals."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._arrays import read_numbers, to_rows
from .._backend import Array, Backend, DType, backend_of, in_a_task
from .._basis import Basis
from .._checks import check_terms
from .._data import read_parameters
from .._result.names import unique
from .feasibility import cannot_be_met, is_crossed
from .penalties import Penalty
from .regression import Bounds, Constraints, Regression

_NO_BOUNDS = -math.inf, math.inf


class Restrictions(NamedTuple):
    """As the user gave them, on the backend and in the widest precision."""

    penalty: Penalty | None
    bounds: tuple[Array, Array] | None  # each (..., n or 1)
    constraints: tuple[Array, Array] | None  # (p, n) and (..., p)
    #: The terms that the bounds are for, if they were given by name.
    bounded: tuple[str, ...] | None

    @classmethod
    def read(
        cls, penalty: Penalty | None, bounds: Any, constraints: Any, backend: Backend
    ) -> "Restrictions":
        names = tuple(bounds) if isinstance(bounds, Mapping) else None
        if names is not None:
            bounds = _sides_of(bounds)
        return cls(
            penalty,
            None if bounds is None else _read_bounds(bounds, backend),
            None if constraints is None else _read_constraints(constraints, backend),
            names,
        )

    def for_terms(self, basis: Basis) -> "Restrictions":
        """With any bounds by name put in the order of the terms, and none on the other terms."""
        if self.bounds is None or self.bounded is None:
            return self
        names, backend = unique(basis._labels()), backend_of(self.bounds)
        if unknown := [name for name in self.bounded if name not in names]:
            raise ValueError(f"bounds names {unknown[0]!r}, but the terms are {names!r:.200}")
        xp, given = backend.xp, backend.asarray([name in self.bounded for name in names])
        source = backend.asarray([self.bounded.index(n) if n in self.bounded else 0 for n in names])
        lower, upper = (
            xp.where(given, xp.take(side, source, axis=side.ndim - 1), none)
            for side, none in zip(self.bounds, _NO_BOUNDS, strict=True)
        )
        return self._replace(bounds=(lower, upper), bounded=None)

    def batches(self) -> dict[str, tuple[int, ...]]:
        """The batch shapes of what may differ between signals."""
        arrays = dict(zip(("bounds[0]", "bounds[1]"), self.bounds or (), strict=False))
        arrays |= {"constraints[1]": self.constraints[1]} if self.constraints else {}
        shapes = {name: tuple(array.shape[:-1]) for name, array in arrays.items()}
        return shapes | (self.penalty._batches() if self.penalty else {})

    def apply(
        self, fits: Regression, basis: Basis, batch: tuple[int, ...]
    ) -> tuple[Regression, Array | None]:
        """The restricted fits, and which of their signals, if any, are infeasible."""
        if self.penalty is not None:
            fits = _with_penalty(fits, self.penalty, basis, batch)
        if self.constraints is not None:
            fits = _with_constraints(fits, *self.constraints, batch)
        if self.bounds is not None:
            fits = _with_bounds(fits, self.bounds, batch)
        if fits.bounds is None and fits.constraints is None:
            return fits, None
        infeasible = self._infeasible(backend_of(fits.design.rtol).detach(fits))
        return _in_working_terms(_failing(fits, infeasible[:, None])), infeasible

    def _infeasible(self, fits: Regression) -> Array:
        """For each signal or for all. It is an error if what they share is at fault."""
        backend, bounds, constraints = backend_of(fits.design.rtol), fits.bounds, fits.constraints
        infeasible, eps = (
            backend.zeros((1,), backend.xp.bool),
            backend.finfo(fits.samples.dtype).eps,
        )
        if bounds is not None:
            infeasible = backend.xp.any(is_crossed(*bounds), axis=-1)
        if constraints is not None:
            infeasible = infeasible | cannot_be_met((constraints, bounds), eps=eps)
        if constraints and self.constraints and self.constraints[1].ndim == 1:
            own_bounds = any(side.ndim > 1 for side in self.bounds or ())
            if _surely_any(
                cannot_be_met((constraints, None), eps=eps) if own_bounds else infeasible
            ):
                within = "" if own_bounds or bounds is None else " within the bounds"
                raise ValueError(f"constraints cannot be met: no coefficients{within} satisfy all")
        invalid = fits.samples.invalid
        return infeasible if invalid is None else infeasible & ~invalid[:, 0]

    def snap(self, coef: Array) -> Array:
        """The reported `coef`, exactly on any bound that a change of scale has rounded it off."""
        backend = backend_of(coef)
        xp, eps, snapped = backend.xp, backend.finfo(coef.dtype).eps, backend.detach(coef)
        for side in backend.detach(self.bounds or ()):
            side = backend.cast(side, coef.dtype)
            near = xp.isfinite(side) & (xp.abs(snapped - side) <= 4 * eps * xp.abs(side))
            snapped = xp.where(near, side, snapped)
        return backend.custom_jvp(snapped, coef)


def _sides_of(by_name: Mapping[str, Any]) -> tuple[list[Any], ...] | None:
    for name, pair in by_name.items():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {pair!r:.60}")
    return tuple(map(list, zip(*by_name.values(), strict=True))) or None


def _read_bounds(bounds: Any, backend: Backend) -> tuple[Array, Array]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), not {bounds!r:.60}")

    def read_side(side: Any, none: float) -> Array:
        if isinstance(side, list | tuple):
            side = [none if entry is None else entry for entry in side]
        return read_parameters(none if side is None else side, "bounds", backend, _widest(backend))

    lower, upper = map(read_side, bounds, _NO_BOUNDS)
    if len({lower.shape[-1], upper.shape[-1]} - {1}) > 1:
        raise ValueError(
            f"bounds has {lower.shape[-1]} lower values and {upper.shape[-1]} upper ones; give "
            "one for each term, or a scalar"
        )
    shared = [side for side in backend.detach((lower, upper)) if side.ndim == 1]
    if any(not in_a_task() and _surely_any(side != side) for side in shared):
        raise ValueError("bounds must not be NaN; an infinite bound is none")
    if len(shared) == 2 and _surely_any(is_crossed(*shared)):
        raise ValueError("bounds must have lower <= upper for each term, with a number between")
    return lower, upper


def _read_constraints(constraints: Any, backend: Backend) -> tuple[Array, Array] | None:
    if not isinstance(constraints, list | tuple) or len(constraints) != 2:
        raise ValueError(f"constraints must be a pair (C, d), not {constraints!r:.60}")
    check_terms("constraints", max(getattr(constraints[0], "shape", ()), default=0))
    matrix, values = (read_numbers(part, "constraints", backend) for part in constraints)
    matrix = matrix[None, :] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or (values.ndim and values.shape[-1] != matrix.shape[0]):
        raise ValueError(
            "constraints must be C of shape (p, n) and d of shape (p,) or (*batch, p), but their "
            f"shapes are {tuple(matrix.shape)} and {tuple(values.shape)}"
        )
    if matrix.shape[0] == 0:
        return None
    info = backend.finfo(_widest(backend))
    is_complex = any(backend.finfo(a.dtype).is_complex for a in (matrix, values))
    matrix, values = (
        backend.cast(a, info.complex if is_complex else info.real) for a in (matrix, values)
    )
    values = values if values.ndim else backend.xp.broadcast_to(values, matrix.shape[:1])
    shared = backend.detach((matrix, values) if values.ndim == 1 else (matrix,))
    if not in_a_task() and any(_surely_any(~backend.xp.isfinite(a)) for a in shared):
        raise ValueError("constraints must be finite, but they hold NaN or infinity")
    return matrix, values


def _with_penalty(
    fits: Regression, penalty: Penalty, basis: Basis, batch: tuple[int, ...]
) -> Regression:
    backend, n = backend_of(fits.design.rtol), len(fits.design.bounded)
    xp, alpha = backend.xp, penalty._alpha_rows(backend, batch, fits.design.rtol.dtype)
    sound = (alpha >= 0) & xp.isfinite(alpha)
    fits = _failing(fits, ~sound)._replace(alpha=xp.where(sound, alpha, 1))
    if fits.banded:
        return _needing(fits, fits.order)
    matrix = penalty._rows(basis, backend, _widest(backend))
    _check_complex("penalty", matrix, fits)
    fits = _needing(fits, n - matrix.shape[0])
    matrix = matrix if matrix.shape[0] else backend.zeros((1, n), matrix.dtype)
    fits = _failing(fits, xp.reshape(~xp.all(xp.isfinite(matrix)), (1, 1)))
    return fits._replace(penalty=backend.keep(xp.isfinite(matrix), matrix)[None, ...])


def _with_constraints(
    fits: Regression, matrix: Array, values: Array, batch: tuple[int, ...]
) -> Regression:
    backend = backend_of(matrix)
    xp, values = backend.xp, backend.take_rows(to_rows(values, batch))
    _check_columns("constraints[0]", matrix, len(fits.design.bounded))
    _check_complex("constraints", matrix, fits)
    sound = xp.all(xp.isfinite(matrix)) & xp.all(xp.isfinite(values), axis=-1, keepdims=True)
    fits = _needing(_failing(fits, ~sound), fits.design.min_points - matrix.shape[0])
    matrix = backend.keep(xp.isfinite(matrix), matrix)[None, ...]
    return fits._replace(constraints=Constraints(matrix, backend.keep(sound, values)))


def _with_bounds(
    fits: Regression, sides: tuple[Array, Array], batch: tuple[int, ...]
) -> Regression:
    backend, n = backend_of(sides), len(fits.design.bounded)
    xp = backend.xp
    if backend.finfo(fits.samples.dtype).is_complex:
        raise TypeError("bounds need real coefficients, but y or the terms are complex")
    for k, side in enumerate(sides):
        _check_columns(f"bounds[{k}]", side, n, scalar=True)
    lower, upper = (
        backend.take_rows(to_rows(xp.broadcast_to(a, (*a.shape[:-1], n)), batch)) for a in sides
    )
    unknown = xp.any((lower != lower) | (upper != upper), axis=-1, keepdims=True)
    return _needing(_failing(fits, unknown), 1)._replace(bounds=Bounds(lower, upper))


def _in_working_terms(fits: Regression) -> Regression:
    """With bounds on the working coefficients, and with none for a signal that has failed."""
    if fits.bounds is None:
        return fits
    backend, basis, invalid = backend_of(fits.bounds), fits.design.basis, fits.samples.invalid
    xp, root = backend.xp, basis.sqrt_scale() if basis.changes_basis else None

    def converted(bound: Array, none: float) -> Array:
        bound = bound if invalid is None else xp.where(invalid, none, bound)
        if root is not None:
            finite = xp.isfinite(bound)
            bound = xp.where(finite, backend.keep(finite, bound) / root / root, bound)
        return backend.cast(bound, fits.samples.dtype)

    return fits._replace(bounds=Bounds(*map(converted, fits.bounds, _NO_BOUNDS)))


def _failing(fits: Regression, signals: Array) -> Regression:
    """The same fits, of which those `signals` `(signals or 1, 1)` are not to be solved."""
    if not backend_of(signals).may_any(signals):
        return fits
    invalid = signals if fits.samples.invalid is None else signals | fits.samples.invalid
    return fits._replace(samples=fits.samples._replace(invalid=invalid))


def _needing(fits: Regression, points: int) -> Regression:
    return fits._replace(design=fits.design._replace(min_points=max(points, 1)))


def _check_columns(name: str, a: Array, n: int, *, scalar: bool = False) -> None:
    if a.shape[-1] != n and not (scalar and a.shape[-1] == 1):
        raise ValueError(
            f"{name} has shape {tuple(a.shape)}, but its last axis must have an entry for each of "
            f"the {n} terms"
        )


def _check_complex(name: str, a: Array, fits: Regression) -> None:
    finfo = backend_of(a).finfo
    if finfo(a.dtype).is_complex and not finfo(fits.samples.dtype).is_complex:
        raise TypeError(f"{name} must be real for a real y, but its dtype is {a.dtype}")


def _surely_any(mask: Array) -> bool:
    return backend_of(mask).is_concrete(mask) and backend_of(mask).any(mask)


def _widest(backend: Backend) -> DType:
    return backend.xp.float64 if backend.has_float64() else backend.xp.float32
