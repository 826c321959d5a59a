"""The exponential as the solver sees it, and its parameters as users do."""

from typing import Any

from ..._backend import Array, backend_of
from ..._data import Coordinate
from ..built_in import jacobian_matrix
from ..curve import Curve


def _growth(z: Array, rate: Array, offset: Array | float = 0.0) -> Array:
    return backend_of(z).xp.exp(rate * z) + offset


def _growth_jacobian(z: Array, rate: Array, *offset: Array) -> list[Any]:
    return [z * _growth(z, rate), *[1.0] * len(offset)]


def _term(z: Array, rate: Array) -> list[Any]:
    return [_growth(z, rate)]


def _term_and_constant(z: Array, rate: Array) -> list[Any]:
    return [_growth(z, rate), 1.0]


def _jacobian(z: Array, size: Array, *others: Array) -> list[Any]:
    growth = _growth(z, others[-1])
    return [growth, *[1.0] * (len(others) - 1), size * z * growth]


def curve_of(amplitude: bool, offset: bool) -> Curve:
    """The solver's parameters are (A, d, C) or, without an amplitude, (C, d)."""
    if not amplitude:
        return Curve.built_in(_growth, _growth_jacobian, 0)
    return Curve.built_in(_term_and_constant if offset else _term, _jacobian, 1 + offset)


def convert(
    curve: Curve, working: Array, *, zero: Coordinate, amplitude: bool
) -> tuple[Array, Array]:
    backend, n = backend_of(working), working.shape[1]
    assert curve.origin is not None
    assert curve.unit is not None
    xp, per_x = backend.xp, 1 / curve.unit[:, 0]
    values = [backend.cast(working[:, k], per_x.dtype) for k in range(n)]
    if not amplitude:
        coef = xp.stack([values[0] * per_x, *values[1:]], axis=1)
        return coef, jacobian_matrix({(0, 0): per_x, (1, 1): 1.0}, n, values[0])
    size, *offset, rate = values
    shift = curve.origin.minus(zero)[:, 0] * per_x
    half = xp.exp(-rate * shift / 2)
    jacobian = {(0, 0): half * half, (n - 1, 0): -shift * size * half * half, (n - 1, 1): per_x}
    coef = xp.stack([size * half * half, rate * per_x, *offset], axis=1)
    return coef, jacobian_matrix(jacobian | ({(1, 2): 1.0} if offset else {}), n, rate)
