"""The public `approximate` and its result.

It is a weighted fit on the nodes of a quadrature rule, with more nodes until the answer converges.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import largest, norm, requested_type
from .._backend import (
    Array,
    DType,
    Node,
    Reading,
    Unit,
    backend_of,
    common_backend,
    host,
    requested_backend,
)
from .._basis import Basis, Chebyshev, Fourier
from .._basis.base import check_basis
from .._linalg.status import Status, has_failed, is_doubtful, is_ok, warn_of
from .._linear.fit import fit_quietly
from .._result import Fit
from .arguments import on_domain, read_edges, read_weight, sample, sample_weight
from .quadrature import chebyshev_nodes, double_exponential, midpoints

_MOST_NODES = 2**17
_MOST_VALUES = 2**25  # of all the functions and terms together
_MOST_WORK = 2**35  # nodes × terms²
# Traced code cannot stop on a value, so it compares just two rules, from this many times the nodes.
_TRACED_NODES_FACTOR = 2
_FEWEST_TRANSFORMED = 32  # terms
_REMEDY = "the integrals did not reach rounding level; list any jumps and kinks in breakpoints"


class Approximation(Node):
    """The best approximations of a batch of functions. Immutable, callable, and a JAX pytree.

    Attributes
    ----------
    coef : array, shape (*batch, n)
    basis : Basis
        The basis, with its domain filled in.
    error : array, shape batch
        The root of the weighted integral of the squared error.
    status : integer array, shape batch
        Each function's `Status`: `NOT_CONVERGED` if its integrals did not reach rounding level.
    """

    coef: Array
    basis: Basis
    error: Array
    status: Array
    _fit: Fit | None  # evaluates in the working basis, where `coef` is not in it

    @property
    def ok(self) -> Array:
        """Whether each function's status is `OK`."""
        return is_ok(self.status)

    def __call__(self, x: Any) -> Array:
        """The approximations at x `(..., m)`. A scalar x has no axis m."""
        return self.basis.evaluate(self.coef, x) if self._fit is None else self._fit(x)

    def __repr__(self) -> str:
        return f"Approximation({self.basis}, batch={tuple(getattr(self.status, 'shape', ()))})"


class _Attempt(NamedTuple):
    result: Approximation
    size: Array  # the weighted norm of each function
    #: The weighted norm of the difference from a coarser result.
    distance: Callable[[Approximation], Array]


def approximate(
    f: Callable[[Any], Any],
    basis: Basis,
    *,
    domain: Any = None,
    weight: Any = None,
    breakpoints: Any = (),
    xp: Any = None,
    device: Any = None,
    dtype: DType = None,
) -> Approximation:
    """Find the sum g of the terms of `basis` that minimises ∫ |g - f|² w over `domain`.

    Parameters
    ----------
    f : callable
        Maps points `(k,)` to values `(..., k)`, so it may be a whole batch of functions. It is
        never called at an end of the domain or at a breakpoint.
    basis : Basis
        With `Fourier` the result is the Fourier series, and `coef[..., 0]` is the mean.
    domain : (lower, upper), optional
        By default the basis's own, or [-period/2, period/2], or [-1, 1].
    weight : callable, "uniform" or "chebyshev", optional
        `"chebyshev"` is 1/√(1 - z²) with the domain mapped to z in [-1, 1]. It is the default for
        a `Chebyshev` basis, and `"uniform"` for any other.
    breakpoints : sequence of numbers
        The jumps, kinks and singularities of f and the weight.
    xp, device, dtype : optional
        The library, device and precision of the points; by default NumPy's float64.

    Returns
    -------
    Approximation
        Callable, with `coef`, `basis`, `error` and `status`. An eager call refines its quadrature
        to rounding level, and warns where it cannot.
    """
    if not callable(f):
        raise TypeError(f"f must be a callable, not {f!r:.60}; for samples, use fit")
    weight = read_weight(weight, check_basis(basis))
    backend = requested_backend(xp, device)
    if xp is None:
        backend = common_backend(basis=basis, domain=domain, breakpoints=breakpoints)
    with backend.active():
        real = backend.finfo(requested_type(dtype, backend)).real
        edges, unit = read_edges(basis, domain, breakpoints, backend, real)
        transformable = _is_transformable(basis, edges, unit, weight)
        basis = on_domain(basis, edges, unit)
        if transformable:
            # Evenly spaced nodes suit the FFT, but converge quickly only for a smooth function.
            first = 2 ** (4 * len(basis) - 1).bit_length()
            attempt = functools.partial(_on_even_nodes, f, basis, edges, unit)
            result = _refine(attempt, edges, first, 9 * first)
            if not backend_of(result.status).any(is_doubtful(result.status)):
                return result
        attempt = functools.partial(_on_pieces, f, basis, edges, unit, weight)
        first = 128 + 8 * len(basis)
        most = min(_MOST_NODES, _MOST_WORK // len(basis) ** 2) // (edges.shape[0] - 1)
        result = _refine(attempt, edges, first, most)
        warn_of(result.status, "functions", unconverged=_REMEDY)
        return result


def _is_transformable(basis: Basis, edges: Array, unit: Unit | None, weight: Any) -> bool:
    """Whether this is a classic series of many terms, on a domain without breakpoints."""
    backend = backend_of(edges)
    if len(basis) < _FEWEST_TRANSFORMED or edges.shape[0] > 2 or backend.differentiating(edges):
        return False
    if not backend.is_concrete(edges):
        return False
    if isinstance(basis, Chebyshev) and weight == "chebyshev":
        if any(end.number is None or end.unit != unit for end in basis._domain or ()):
            return False
        ends = [end.number for end in basis._domain or ()]
        return ends in ([], [float(edges[0]), float(edges[1])])
    if not isinstance(basis, Fourier) or weight != "uniform" or basis._period.number is None:
        return False
    slack = 4 * backend.finfo(edges.dtype).eps
    period = float(basis._period.read(unit, difference=True, owner="domain").numbers)
    return math.isclose(float(edges[1] - edges[0]), period, rel_tol=slack)


def _on_pieces(
    f: Any, basis: Basis, edges: Array, unit: Unit | None, weight: Any, count: int
) -> _Attempt:
    x, weights, at_edge = double_exponential(edges, count, chebyshev=weight == "chebyshev")
    values = sample(f, x, "f")
    density = sample_weight(weight, x) if callable(weight) else None
    backend = common_backend(**{"the points": x, "f's result": values, "weight's result": density})
    weights = host.move(weights, backend)
    if density is not None:
        weights = weights * backend.cast(host.move(density, backend), weights.dtype)
    x = Reading(x, unit=unit)
    fit = fit_quietly(x, values, basis, weights=weights)
    assert fit.basis is not None
    result = Approximation(
        coef=fit.coef, basis=fit.basis, error=fit._residual_norm, status=fit.status, _fit=fit
    )
    sqrt_weight = backend.cast(backend.xp.sqrt(backend.detach(weights)), fit.rss.dtype)
    size = norm(sqrt_weight * backend.cast(host.move(values, backend), fit.coef.dtype))
    # If the weight is singular at an edge, part of its integral lies closer to it than any float.
    missed = (norm(backend.keep(host.move(at_edge, backend), sqrt_weight)) / norm(sqrt_weight)) ** 2
    unsampled_error = 0 if density is None else missed * size
    # Large coefficients that cancel cannot be evaluated more finely than their own rounding.
    rounding = (
        16 * backend.finfo(sqrt_weight.dtype).eps * norm(sqrt_weight) * norm(fit._working_coef)
    )
    return _Attempt(
        result,
        size,
        lambda coarse: norm(sqrt_weight * (result(x) - coarse(x))) + unsampled_error - rounding,
    )


def _on_even_nodes(f: Any, basis: Basis, edges: Array, unit: Unit | None, count: int) -> _Attempt:
    """A Chebyshev series is the cosine series of f(cos θ), so both kinds are Fourier fits."""
    x, weight, _ = (chebyshev_nodes if isinstance(basis, Chebyshev) else midpoints)(edges, count)
    values, series = sample(f, x, "f"), basis
    backend = common_backend(**{"the points": x, "f's result": values})
    xp, values = backend.xp, host.move(values, backend)
    x = Reading(x, unit=unit)
    if isinstance(basis, Chebyshev):
        values, weight = xp.concat([values, xp.flip(values, axis=-1)], axis=-1), weight / 2
        x, series = backend.arange(2 * count), Fourier(basis.degree, 2 * count, "cos", origin=-0.5)
    fit, sqrt_weight = fit_quietly(x, values, series), math.sqrt(float(weight))
    result = Approximation(
        coef=fit.coef,
        basis=basis._in_units((unit,)),
        error=sqrt_weight * fit._residual_norm,
        status=fit.status,
        _fit=None,
    )
    size = sqrt_weight * norm(backend.cast(values, fit.coef.dtype))
    length = sqrt_weight * math.sqrt(values.shape[-1])  # no term is longer, and all are orthogonal
    return _Attempt(result, size, lambda coarse: length * norm(result.coef - coarse.coef))


def _refine(
    attempt: Callable[[int], _Attempt], edges: Array, count: int, most: int
) -> Approximation:
    """Double the nodes until the answer changes by no more than rounding, or they run out."""
    coarse = attempt(count).result
    backend, terms = backend_of(coarse.status), len(coarse.basis)
    traced = not backend.is_concrete(backend.detach(coarse.error))
    most = min(most, _MOST_VALUES // (math.prod(coarse.status.shape) + terms))
    # The rounding of x grows with its distance from zero, and its effect with the terms.
    offset = host.move(largest(edges) / (edges[-1] - edges[0]), backend)[0]
    tolerance = backend.finfo(coarse.error.dtype).eps * (
        64 + 8 * terms * backend.cast(offset, coarse.error.dtype)
    )
    if traced:
        count *= _TRACED_NODES_FACTOR
        coarse = attempt(count).result
    while True:
        # Not an exact doubling, which would alias a fast wave just as the last rule did.
        count = 2 * count + 2
        fine, size, distance = attempt(count)
        change = distance(coarse) + backend.xp.abs(fine.error - coarse.error)
        unconverged = (change > tolerance * size) & ~has_failed(fine.status)
        if traced or not backend.any(unconverged) or 2 * count > most:
            return fine._replace(
                status=backend.xp.where(unconverged, int(Status.NOT_CONVERGED), fine.status)
            )
        coarse = fine
