"""Reads the interval, breakpoints and weight of an approximation."""

from collections.abc import Callable
from typing import Any

from .._arrays import read_without_times
from .._backend import Array, Backend, DType, Unit, backend_of
from .._basis import Basis, Chebyshev, Fourier, Legendre
from .._basis.base import Sum
from .._basis.chebyshev import read_domain
from .._basis.parameter import Parameter
from .._checks import check_choice
from .._data import on_axis, place, read_real


def read_edges(
    basis: Basis, domain: Any, breakpoints: Any, backend: Backend, real: DType
) -> tuple[Array, Unit | None]:
    """The ends of the domain, with the breakpoints between them in order, and their unit."""
    xp, parts = backend.xp, basis._summands()
    own = [p._domain for p in parts if isinstance(p, Chebyshev | Legendre) and p._domain]
    periods = [p._period for p in parts if isinstance(p, Fourier)]
    ends = own[0] if domain is None and own else read_domain((-1, 1) if domain is None else domain)
    from_period = domain is None and periods and not own
    unit = (periods if from_period else ends)[0].unit

    def number(parameter: Parameter) -> Array:
        value = place(parameter.read(unit, owner="domain"), backend, real).values
        if value.ndim:
            raise ValueError(
                "domain must be one interval for all the functions, but an end of it, or the "
                f"period that it follows from, has shape {tuple(value.shape)}"
            )
        return xp.reshape(value, (1,))

    if from_period:
        lower, upper = (side * number(periods[0]) for side in (-0.5, 0.5))
    else:
        lower, upper = map(number, ends)
    breakpoints = read_real(breakpoints, "breakpoints")
    if 0 not in breakpoints.numbers.shape:
        breakpoints = on_axis(breakpoints, unit, "breakpoints", "domain")
    inner = xp.reshape(place(breakpoints, backend, real).values, (-1,))
    edges = xp.concat([lower, xp.sort(inner), upper])

    still = backend.detach(edges)
    if not backend.is_concrete(still):
        return edges, unit
    values = [float(still[k]) for k in range(edges.shape[0])]
    if not float("-inf") < values[0] < values[-1] < float("inf"):
        raise ValueError(
            f"domain must have finite lower < upper, but it is {values[0], values[-1]}"
        )
    if not all(values[0] <= value <= values[-1] for value in values):
        raise ValueError(
            f"breakpoints must lie in the domain {values[0], values[-1]}, not at {values[1:-1]}"
        )
    distinct = [
        0,
        *(k for k in range(1, len(values) - 1) if values[k - 1] < values[k] < values[-1]),
    ]
    return xp.take(edges, backend.asarray([*distinct, len(values) - 1])), unit


def on_domain(basis: Basis, edges: Array, unit: Unit | None) -> Basis:
    """`basis`, with the ends of the `edges` wherever it has no domain of its own."""
    if isinstance(basis, Sum):
        return Sum(_parts=tuple(on_domain(part, edges, unit) for part in basis._summands()))
    if not isinstance(basis, Chebyshev | Legendre) or basis._domain is not None:
        return basis
    ends = read_domain((edges[0], edges[-1]))
    return basis._replace(_domain=tuple(end._replace(unit=unit) for end in ends))


def read_weight(weight: Any, basis: Basis) -> str | Callable[[Array], Array]:
    if weight is None:
        return "chebyshev" if isinstance(basis, Chebyshev) else "uniform"
    return weight if callable(weight) else check_choice("weight", weight, ("uniform", "chebyshev"))


def sample(function: Callable[[Array], Any], x: Array, name: str) -> Array:
    """The values `(..., k)` of a user's callable at k points. A constant is broadcast."""
    values = read_without_times(function(x), f"the result of {name}").filled()
    if values.ndim == 0:
        return backend_of(values).xp.broadcast_to(values, x.shape)
    if values.shape[-1] != x.shape[0]:
        raise ValueError(
            f"{name} returned shape {tuple(values.shape)} for {x.shape[0]} points, but it must "
            f"return (..., {x.shape[0]}), with the points last"
        )
    return values


def sample_weight(weight: Callable[[Array], Any], x: Array) -> Array:
    values = sample(weight, x, "weight")
    backend = backend_of(values)
    xp = backend.xp
    if xp.isdtype(values.dtype, "complex floating"):
        raise TypeError(f"weight must return real numbers, but it returned {values.dtype}")
    values = (
        values
        if xp.isdtype(values.dtype, "real floating")
        else backend.cast(values, backend.default_float())
    )
    still = backend.detach(values)
    valid = xp.all(xp.isfinite(still) & (still >= 0)) & xp.any(still > 0)
    if backend.is_concrete(valid) and not bool(valid):
        raise ValueError(
            "weight must be finite and not negative inside the domain, and somewhere positive"
        )
    return values
