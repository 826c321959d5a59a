"""The `guess` of a built-in model, as a user calls it and as a fit does."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from .._arrays import norm, read_numbers, working_type
from .._backend import Array, Backend, backend_of, common_backend, compiled
from .._checks import broadcast_shapes
from .._data import read_predictors
from .limits import Limits
from .outliers import Parameters, resistant_guess
from .signals import capped
from .symmetries import Symmetry


class Guess:
    """`guess(x, y)`: a start for each signal of y `(..., m)`, which has NaN in its gaps."""

    takes_batches = True

    def __init__(
        self,
        model: Callable[..., Array],
        method: Callable[..., Parameters],
        predictors: int,
        symmetries: Sequence[Symmetry],
        **options: Any,
    ) -> None:
        """`method(y, *x, sqrt_weight, known, **options)` gets arrays with equally many axes."""
        self.model, self.symmetries = model, symmetries
        self._method, self._predictors, self._options = method, predictors, options

    def __call__(self, x: Any, y: Any) -> Parameters:
        backend = common_backend(y=y, x=x)
        with backend.active():
            data = backend.detach(self._read(x, y, backend))
            found = compiled(self._method)(*data, None, None, **self._options)
            return tuple(a[..., 0] for a in found)

    def for_fit(
        self,
        x: Any,
        y: Array,
        sqrt_weight: Array | None,
        limits: tuple[Array, Array, Array] | None,
        *,
        robust: bool,
    ) -> Parameters:
        """The guess for rows y. `limits` has the fields of `Limits`, for all parameters at once."""
        backend, points = backend_of(y), y.shape[1]
        xp, (y, *predictors) = backend.xp, self._read(x, y, backend)
        sqrt_weight = capped(sqrt_weight) if sqrt_weight is not None and points else None
        known, n = None, self.model.__code__.co_argcount - 1
        # A model that borrows this guess and has other parameters is refused by the caller.
        if limits is not None and limits[0].shape[1] == n:
            known = [Limits(*(a[:, k, None] for a in limits)) for k in range(n)]

        def guess(y: Array) -> Parameters:
            return self._method(y, *predictors, sqrt_weight, known, **self._options)

        def residual(parameters: Sequence[Array]) -> Array:
            curve = self.model(tuple(predictors) if predictors[1:] else predictors[0], *parameters)
            difference = backend.keep(xp.isfinite(y), y - backend.cast(curve, y.dtype))
            return difference if sqrt_weight is None else sqrt_weight * difference

        found = resistant_guess(guess, residual, y, predictors, sqrt_weight) if robust else guess(y)
        for symmetry in self.symmetries if known else ():
            found = _better_form(found, symmetry, known or (), residual)
        return tuple(a[:, 0] for a in found)

    def _read(self, x: Any, y: Any, backend: Backend) -> tuple[Array, ...]:
        xp = backend.xp
        y = read_numbers(y, "y", backend)
        if backend.finfo(y.dtype).is_complex:
            raise TypeError(f"y must be real for this guess, but its dtype is {y.dtype}")
        y = backend.cast(y, working_type(y, backend))
        x = [p.values for p in read_predictors(x, backend, y.dtype)[0]]
        if len(x) != self._predictors:
            wanted = "one array" if self._predictors == 1 else "a tuple of two arrays"
            raise TypeError(f"x must be {wanted} for this model, but it has {len(x)}")
        if y.ndim == 0 or any(a.shape[-1:] != y.shape[-1:] for a in x):
            raise ValueError(
                "x and y must have the same number of points on their last axis, but x has "
                f"shape {' and '.join(str(tuple(a.shape)) for a in x)} and y {tuple(y.shape)}"
            )
        shapes = {f"x[{i}]": tuple(a.shape[:-1]) for i, a in enumerate(x)}
        batch = broadcast_shapes(y=tuple(y.shape[:-1]), **shapes)
        if y.shape[-1] == 0:
            y, *x = (backend.full((1,), math.nan, a.dtype) for a in (y, *x))
        y = xp.broadcast_to(y, (*batch, y.shape[-1]))
        x = [a[(*[None] * (y.ndim - a.ndim), ...)] for a in x]
        return y, *x


def _better_form(
    found: Parameters,
    symmetry: Symmetry,
    known: Sequence[Limits],
    residual: Callable[[Sequence[Array]], Array],
) -> Parameters:
    """Of two forms of one curve, that which suffers less from being moved within the limits."""
    backend, limits = backend_of(found), [own.at_given() for own in known]
    change = symmetry.alternative(found, limits)
    other = tuple(change.of_values(found))
    outside = (limits[k].excess(found[k]) > 0 for k in change.sources)
    moved = functools.reduce(operator.or_, outside)[:, 0]

    def better() -> Parameters:
        first, second = (
            norm(residual([own.clip(a) for own, a in zip(limits, form, strict=True)]))
            for form in (found, other)
        )
        # A width that is moved to a bound of zero gives NaN.
        return backend.where_rows(moved & (second == second) & ~(first <= second), other, found)

    return backend.if_any(moved, better, lambda: found)
