"""Reads the penalty, bounds and constraints of a linear fit, and checks that they can be met."""

import math
from typing import Any, NamedTuple

from .._arrays import as_divisor, largest, read_numbers, to_rows, vecmat
from .._backend import Array, Backend, DType, backend_of, batch_size, compiled, in_a_task
from .._basis import Basis, WorkingBasis
from .._checks import check_terms
from .._data import read_parameters
from .._linalg.active_set import solve_by_active_set
from .._linalg.problem import default_rtol
from .penalties import Penalty
from .regression import Bounds, Constraints, Regression


class Restrictions(NamedTuple):
    """As the user gave them, on the backend and in the widest precision."""

    penalty: Penalty | None
    bounds: tuple[Array, Array] | None  # each (..., n or 1)
    constraints: tuple[Array, Array] | None  # (p, n) and (..., p)

    @classmethod
    def read(
        cls, penalty: Penalty | None, bounds: Any, constraints: Any, backend: Backend
    ) -> "Restrictions":
        return cls(
            penalty,
            None if bounds is None else _read_bounds(bounds, backend),
            None if constraints is None else _read_constraints(constraints, backend),
        )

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
        backend, n = backend_of(fits.design.rtol), len(fits.design.bounded)
        xp, info = backend.xp, backend.finfo(fits.samples.dtype)
        sound, fewest, bounds, constraints = [], n, None, None

        def rows(a: Array) -> Array:
            return backend.take_rows(to_rows(a, batch))

        if self.penalty is not None:
            alpha = self.penalty._alpha_rows(backend, batch, info.real)
            sound.append((alpha >= 0) & xp.isfinite(alpha))
            fits = fits._replace(alpha=xp.where(sound[-1], alpha, 1))
            if fits.banded:
                fewest = fits.order
            else:
                matrix = self.penalty._rows(basis, backend, _widest(backend))
                _check_complex("penalty", matrix, info.is_complex)
                sound.append(xp.reshape(xp.all(xp.isfinite(matrix)), (1, 1)))
                if matrix.shape[0] == 0:
                    matrix = backend.zeros((1, n), matrix.dtype)
                else:
                    fewest -= matrix.shape[0]
                fits = fits._replace(penalty=backend.keep(xp.isfinite(matrix), matrix)[None, ...])
        if self.constraints is not None:
            matrix, values = self.constraints
            _check_columns("constraints[0]", matrix, n)
            for part in self.constraints:
                _check_complex("constraints", part, info.is_complex)
            finite = xp.isfinite(matrix), xp.isfinite(values := rows(values))
            sound.append(xp.all(finite[0]) & xp.all(finite[1], axis=-1, keepdims=True))
            matrix, values = map(backend.keep, finite, (matrix, values))
            constraints, fewest = Constraints(matrix[None, ...], values), fewest - matrix.shape[0]
        if self.bounds is not None:
            if info.is_complex:
                raise TypeError("bounds need real coefficients, but y or the terms are complex")
            for k, side in enumerate(self.bounds):
                _check_columns(f"bounds[{k}]", side, n, scalar=True)
            lower, upper = (rows(xp.broadcast_to(a, (*a.shape[:-1], n))) for a in self.bounds)
            sound.append(xp.all((lower == lower) & (upper == upper), axis=-1, keepdims=True))
            bounds, fewest = Bounds(lower, upper), 1

        infeasible = None
        if bounds or constraints:
            infeasible = self._infeasible(bounds, constraints, info.eps) & _all(sound)[:, 0]
            sound.append(~infeasible[:, None])
        if bounds is not None:
            opened = Bounds(
                xp.where(_all(sound), bounds.lower, -math.inf),
                xp.where(_all(sound), bounds.upper, math.inf),
            )
            bounds = opened if backend.may_any(~_all(sound)) else bounds
            bounds = Bounds(*(_as_working(side, fits.design.basis, info.real) for side in bounds))
        samples = fits.samples
        if sound and backend.may_any(invalid := ~_all(sound)):
            invalid = invalid if samples.invalid is None else invalid | samples.invalid
            samples = samples._replace(invalid=invalid)
        design = fits.design._replace(min_points=max(fewest, 1))
        fits = fits._replace(samples=samples, design=design, bounds=bounds, constraints=constraints)
        return fits, infeasible

    def _infeasible(
        self, bounds: Bounds | None, constraints: Constraints | None, eps: float
    ) -> Array:
        """For each signal or for all. It is an error if what they share is at fault."""
        backend = backend_of((bounds, constraints))
        bounds, constraints = backend.detach((bounds, constraints))
        infeasible = backend.zeros((1,), backend.xp.bool)
        if bounds is not None:
            infeasible = backend.xp.any(_is_crossed(*bounds), axis=-1)
        if constraints is not None:
            infeasible = infeasible | _cannot_be_met((constraints, bounds), eps=eps)
            bounded = bounds is not None and not any(side.ndim > 1 for side in self.bounds or ())
            if self.constraints and self.constraints[1].ndim == 1:
                shared = infeasible
                if bounds is not None and not bounded:
                    shared = _cannot_be_met((constraints, None), eps=eps)
                if _surely_any(shared):
                    within = " within the bounds" if bounded else ""
                    raise ValueError(
                        f"constraints cannot be met: no coefficients{within} satisfy all"
                    )
        return infeasible

    def snap(self, coef: Array) -> Array:
        """The reported `coef`, exactly on any bound that a change of scale has rounded it off."""
        backend = backend_of(coef)
        xp, eps, snapped = backend.xp, backend.finfo(coef.dtype).eps, backend.detach(coef)
        for side in backend.detach(self.bounds or ()):
            side = backend.cast(side, coef.dtype)
            near = xp.isfinite(side) & (xp.abs(snapped - side) <= 4 * eps * xp.abs(side))
            snapped = xp.where(near, side, snapped)
        return backend.custom_jvp(snapped, coef)


def _read_bounds(bounds: Any, backend: Backend) -> tuple[Array, Array]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), not {bounds!r:.60}")
    lower, upper = (
        read_parameters(end if side is None else side, "bounds", backend, _widest(backend))
        for side, end in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if len({lower.shape[-1], upper.shape[-1]} - {1}) > 1:
        raise ValueError(
            f"bounds has {lower.shape[-1]} lower values and {upper.shape[-1]} upper ones; give "
            "one for each term, or a scalar"
        )
    shared = [side for side in backend.detach((lower, upper)) if side.ndim == 1]
    if any(not in_a_task() and _surely_any(side != side) for side in shared):
        raise ValueError("bounds must not be NaN; an infinite bound is none")
    if len(shared) == 2 and _surely_any(_is_crossed(*shared)):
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


@compiled
def _cannot_be_met(given: tuple[Constraints, Bounds | None], *, eps: float) -> Array:
    """Whether the least ‖C·x - d‖ within the bounds is more than rounding."""
    backend, (_, p, n) = backend_of(given[0].matrix), given[0].matrix.shape
    xp = backend.xp

    def of_tile(tile: tuple[Constraints, Bounds | None]) -> Array:
        (matrix, values), bounds = tile
        if backend.finfo(matrix.dtype).is_complex:
            real, imag = xp.real(matrix), xp.imag(matrix)
            blocks = [xp.concat(row, axis=2) for row in ([real, -imag], [imag, real])]
            matrix = xp.concat(blocks, axis=1)
            values = xp.concat([xp.real(values), xp.imag(values)], axis=1)
        scale = as_divisor(largest(matrix, 1), backend)
        size = as_divisor(largest(matrix / scale), backend)
        columns, values = xp.matrix_transpose(matrix / scale / size), values / size[..., 0]
        scale = scale[:, 0, :]
        lower, upper = bounds or (-math.inf, math.inf)
        rtol = backend.full((1, 1), default_rtol(n, backend.finfo(scale.dtype).eps), scale.dtype)
        x = solve_by_active_set(columns, values, lower * scale, upper * scale, rtol).x
        sizes = xp.abs(values) + vecmat(xp.abs(x), xp.abs(columns))
        misses = largest(values - vecmat(x, columns)) > default_rtol(n, eps) * largest(sizes)
        return xp.broadcast_to(misses[:, 0], (batch_size(tile),))

    return backend.map_tiles(of_tile, given, 64 * n * (n + p))


def _as_working(bound: Array, basis: WorkingBasis, real: DType) -> Array:
    backend, root = backend_of(bound), basis.sqrt_scale() if basis.changes_basis else None
    if root is not None:
        finite = backend.xp.isfinite(bound)
        bound = backend.xp.where(finite, backend.keep(finite, bound) / root / root, bound)
    return backend.cast(bound, real)


def _check_columns(name: str, a: Array, n: int, *, scalar: bool = False) -> None:
    if a.shape[-1] != n and not (scalar and a.shape[-1] == 1):
        raise ValueError(
            f"{name} has shape {tuple(a.shape)}, but its last axis must have an entry for each of "
            f"the {n} terms"
        )


def _check_complex(name: str, a: Array, allowed: bool) -> None:
    if backend_of(a).finfo(a.dtype).is_complex and not allowed:
        raise TypeError(f"{name} must be real for a real y, but its dtype is {a.dtype}")


def _is_crossed(lower: Array, upper: Array) -> Array:
    return (lower > upper) | (lower == math.inf) | (upper == -math.inf)


def _surely_any(mask: Array) -> bool:
    return backend_of(mask).is_concrete(mask) and backend_of(mask).any(mask)


def _all(masks: list[Array]) -> Array:
    return masks[0] if len(masks) == 1 else masks[0] & _all(masks[1:])


def _widest(backend: Backend) -> DType:
    return backend.xp.float64 if backend.has_float64() else backend.xp.float32
