"""Calls a user's function of one signal on a batch: in one call if it broadcasts, else in a loop.

Whether it broadcasts is tested on a "probe", a few slightly different signals, by comparing the one
call with the loop.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

from .._arrays import largest, read_without_times
from .._backend import (
    HOST,
    Array,
    Backend,
    Unit,
    backend_of,
    batch_size,
    host,
    is_foreign,
    tree_map,
)
from .._warnings import PerformanceWarning, warn

#: x as a tuple of predictors `(signals or 1, points)`, and the parameters, each `(signals, 1)`.
Arguments = tuple[tuple[Array, ...], tuple[Array, ...]]

# The relative changes by which the signals of a probe differ, even where they share a start.
_PERTURBATIONS = (0.0, 2.0**-20, 2.0**-10, -(2.0**-5), 2.0**-3, -(2.0**-15))
_MANY_SIGNALS = 100
_MOST_EXTREMES = 16  # parameters whose extremes are probed; each costs two more calls
# Vector and scalar code may round an elementary function differently, and a model amplify that.
_ROUNDINGS = 16
# Words in an error that show a model written for another library.
_OF_NUMPY, _OF_OTHERS = ("numpy", "ufunc"), ("tensor", "tracer")


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """`function(x, *parameters)`, which returns an array or, if `listed`, several."""

    function: Callable[..., Any]
    name: str
    several: bool = False  # it takes a tuple of predictors
    listed: bool = False
    #: Whether it gets `(signals, 1)` parameters; None until its values have been checked.
    at_once: bool | None = None
    unit: Unit | None = None  # to which a quantity that it returns is converted

    def __call__(self, x: tuple[Array, ...], parameters: Sequence[Array]) -> list[Array]:
        """Its results, each `(signals, points)`."""
        arguments = x, tuple(parameters)
        backend, signals = backend_of(x), batch_size(arguments)
        if signals == 0:
            return [a[:0, :] for a in self(*probe_of(arguments))]
        if self.at_once is None and signals == 1:
            try:
                return self._each(arguments)
            except Exception as error:
                raise self._explained(error, backend, len(parameters)) from error.__cause__
        if self.at_once is None:
            return self.checked(probe_of(arguments))(*arguments)
        return self._all(arguments) if self.at_once else self._each(arguments)

    def checked(self, probe: Arguments, signals: int = 2) -> Self:
        """The same function, called in the fastest way that is right on the `probe`."""
        backend = backend_of(probe)
        try:
            expected = self._each(probe)
        except Exception as error:
            try:
                backend.compile(lambda given: self._all(given))(probe)
            except Exception:
                raise self._explained(error, backend, len(probe[1])) from error.__cause__
            return dataclasses.replace(self, at_once=True)
        worthwhile = signals > 1 and not backend.vectorises_rows
        return dataclasses.replace(self, at_once=worthwhile and agrees(self._all, probe, expected))

    def warn_if_slow(self, signals: int, backend: Backend) -> None:
        if signals > _MANY_SIGNALS and not (self.at_once or backend.vectorises_rows):
            warn(
                f"{self.name} is called once for each of {signals:,} signals, which is slow. To "
                "vectorise it, let it take parameters of shape (signals, 1), with the points on "
                "the last axis: write g.sum(axis=-1, keepdims=True) for g.sum(), maximum for "
                "max, and where for if.",
                PerformanceWarning,
            )

    def _all(self, arguments: Arguments) -> list[Array]:
        x, parameters = arguments
        shape = batch_size(arguments), max(p.shape[1] for p in x)
        if any(p.shape != x[0].shape for p in x):
            x = tuple(backend_of(x).xp.broadcast_arrays(*x))
        return self._call(
            tuple(p[0, ...] for p in x) if x[0].shape[0] == 1 else x, parameters, shape
        )

    def _each(self, arguments: Arguments) -> list[Array]:
        backend, points = backend_of(arguments), max(p.shape[1] for p in arguments[0])

        def one(row: Arguments) -> tuple[Array, ...]:
            x = tuple(backend.xp.broadcast_to(p, (points,)) for p in row[0])
            return tuple(a[0, ...] for a in self._call(x, [p[0] for p in row[1]], (1, points)))

        return list(backend.map_rows(one, arguments))

    def _call(self, x: Sequence[Array], parameters: Sequence[Array], shape: tuple[int, int]) -> Any:
        """Copies go in and come out, since the function may write to its arguments or results."""
        backend = backend_of(x[0])
        x, parameters = ([_own(a, backend) for a in given] for given in (x, parameters))
        returned = self.function(_Predictors(x) if self.several else x[0], *parameters)
        results = self._as_list(returned, shape) if self.listed else [returned]
        like = (parameters or x)[0]
        return [backend.copy(_read_result(r, shape, like, self.name, self.unit)) for r in results]

    def _as_list(self, returned: Any, shape: tuple[int, int]) -> Sequence[Any]:
        """A list of arrays, from one; or from a matrix with a column for each, as in SciPy."""
        if isinstance(returned, list | tuple) and returned:
            return returned
        found = tuple(getattr(returned, "shape", ()))
        if found[:-1] != (shape[1:] if shape[0] == 1 and len(found) == 2 else shape):
            raise TypeError(
                f"{self.name} must return a list of arrays, or a matrix with a row for each "
                f"point, but it returned {returned!r:.60}"
            )
        return [returned[..., k] for k in range(found[-1])]

    def _explained(self, error: Exception, backend: Backend, count: int) -> Exception:
        hints = _OF_OTHERS if backend is HOST else _OF_OTHERS + _OF_NUMPY
        if not any(hint in f"{type(error)} {error}".lower() for hint in hints):
            given = f"x and {count} parameters from p0" if count else "x"
            error.add_note(f"{self.name} was called with {given}, for one signal.")
            return error
        library = backend.xp.__name__.removeprefix("array_api_compat.")
        explained = TypeError(
            f"{self.name} failed on {library} arrays; write it with the functions of {library}, "
            "and without converting its arguments to numbers"
        )
        explained.add_note(f"It raised {type(error).__name__}: {error}")
        return explained


class _Predictors(tuple[Array, ...]):
    """SciPy stacks a tuple of predictors, so its models may write `x[0, :]`."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple) and isinstance(index[0], int):
            return self[index[0]][index[1:]]
        return super().__getitem__(index)


def probe_of(arguments: Arguments, bounds: Sequence[tuple[Any, Any]] | None = None) -> Arguments:
    """A few signals that all differ, and whose number is not that of the points.

    The parameters are moved only if their `bounds` are known.
    """
    backend, signals = backend_of(arguments), batch_size(arguments)
    xp, points = backend.xp, arguments[0][0].shape[1]
    count = len(_PERTURBATIONS) - (points != len(_PERTURBATIONS) - 1)
    index = backend.asarray([k * max(signals - 1, 0) // (count - 1) for k in range(count)])

    def rows(a: Array) -> Array:
        return (
            backend.take_rows(a, index) if a.shape[0] else backend.full((1, a.shape[1]), 1, a.dtype)
        )

    def perturbations(like: Array, shift: int) -> Array:
        moving = [
            _PERTURBATIONS[1 + (k + shift) % (len(_PERTURBATIONS) - 1)] for k in range(count - 1)
        ]
        return backend.asarray([0.0, *moving], like.dtype)[:, None]

    def perturb_x(a: Array) -> Array:
        # Towards one of its own points, so that it stays within its range.
        return (
            a
            if a.shape[0] == 1
            else a + abs(perturbations(a, 0)) * (a[:, a.shape[1] // 3, None] - a)
        )

    x, parameters = tree_map(rows, backend.detach(arguments))
    parameters = [xp.broadcast_to(p, (count, 1)) for p in parameters]
    for k, ends in enumerate(bounds or ()):
        p, (lower, upper) = parameters[k], tree_map(rows, backend.detach(ends))
        moved = p + perturbations(p, k) * xp.where(p == 0, 1, p)
        parameters[k] = (
            moved if lower is None else xp.where((lower <= moved) & (moved <= upper), moved, p)
        )
    return tuple(map(perturb_x, x)), tuple(parameters)


def extreme_rows(parameters: Sequence[Array], points: int) -> Array:
    """The signals with the least and the greatest of each parameter, to see if signals mix."""
    backend = backend_of(parameters[0])
    xp, columns = backend.xp, backend.detach(tuple(parameters[:_MOST_EXTREMES]))
    index = xp.stack([pick(p[:, 0]) for p in columns for pick in (xp.argmin, xp.argmax)])
    return index if index.shape[0] != points else xp.concat([index, index[:1]])


def agrees(
    function: Callable[[Arguments], Any],
    probe: Arguments,
    expected: list[Array],
    *,
    own: bool = False,
) -> bool:
    """Whether `function` runs on the `probe`, and gives the `expected` values to rounding.

    Only code of our `own` may be called beyond the bounds of its parameters.
    """
    backend = backend_of(probe)
    if not all(map(backend.is_concrete, expected)):
        return False
    try:
        if len(found := function(probe)) != len(expected):
            return False
        return not any(map(_differs, found, expected)) or not any(
            map(_differs, found, expected, _rounding_noise(function, probe, own))
        )
    except Exception:
        return False


def _rounding_noise(
    function: Callable[[Arguments], Any], probe: Arguments, own: bool
) -> list[Array]:
    """The rounding error of each result, which terms that cancel make far larger than its eps.

    A second difference over a step too short to show curvature is only that noise (Moré and Wild,
    SIAM J. Sci. Comput. 33, 2011). Steps towards the other signals keep any bounds.
    """
    backend, (x, parameters) = backend_of(probe), probe
    xp = backend.xp

    def step_of(p: Array) -> Array:
        room = (xp.max(p) / 2 + xp.min(p) / 2 - p) / 3
        length = backend.finfo(p.dtype).eps ** (2 / 3) * xp.abs(p)
        return length if own else xp.minimum(xp.maximum(room, -length), length)

    steps = list(zip(parameters, map(step_of, parameters), strict=True))
    values = (function((x, tuple(p + k * step for p, step in steps))) for k in (1, 2, 3))
    differences = ((a - b) - (b - c) for a, b, c in zip(*values, strict=True))
    return [largest(backend.keep(xp.isfinite(d), d)) for d in differences]


def _differs(found: Array, expected: Array, noise: Array | float = 0.0) -> bool:
    backend = backend_of(expected)
    xp, finite = backend.xp, backend.xp.isfinite(expected)
    eps = max(backend.finfo(a.dtype).eps for a in (found, expected))
    values = backend.keep(finite, expected)
    variation = largest(backend.keep(finite, values - values[:, :1]))
    rounding = (
        _ROUNDINGS * (eps * largest(values) + noise) + math.sqrt(eps) / _ROUNDINGS * variation
    )
    return backend.any(
        xp.where(finite, ~(xp.abs(found - expected) <= rounding), xp.isfinite(found))
    )


def _own(a: Array, backend: Backend) -> Array:
    return a if isinstance(a, HOST.xp.generic) else backend.copy(a)


def _read_result(
    value: Any, shape: tuple[int, int], like: Array, name: str, unit: Unit | None
) -> Array:
    backend = backend_of(like)
    if isinstance(value, int | float):
        value = backend.full((), value, backend.finfo(like.dtype).real)
    if is_foreign(value) and backend_of(value).xp is not backend.xp:
        raise TypeError(
            f"{name} returned a {type(value).__module__} array, but the data are in "
            f"{backend.xp.__name__}; write it with the data's own library"
        )
    reading = read_without_times(value, f"the result of {name}")
    array = host.move(reading.to(unit, f"the result of {name}", "y").filled(), backend)
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > 2 or any(got not in (1, wanted) for got, wanted in sizes):
        raise ValueError(
            f"{name} returned shape {tuple(array.shape)}, but it must return one value per "
            f"point, shape {shape[1:] if shape[0] == 1 else shape}, or a constant"
        )
    if not backend.finfo(array.dtype).is_floating:
        array = backend.cast(array, backend.finfo(like.dtype).real)
    return backend.xp.broadcast_to(array, shape)
