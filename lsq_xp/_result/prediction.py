"""Evaluates a stored fit, whose coefficients its user may have edited or averaged since."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

from .._arrays import from_rows, identity, multiply, to_rows
from .._backend import Array, Backend, Reading, backend_of, common_backend, host, tree_map
from .._basis import WorkingBasis
from .._basis.fourier import HarmonicBasis
from .._basis.joined import JoinedBasis
from .._basis.orthogonal import OrthogonalBasis
from .._basis.polynomial import PowerBasis, ShiftedChebyshevBasis
from .._basis.recurrence import Interval, RecurrenceBasis
from .._basis.working import change_basis
from .._checks import broadcast_shapes
from .._data import Coordinate, Predictors, place
from .storage import MULTIPLIER, SQUARES, WORKING, Description, labels_of, squares_of

# Each of the n terms of a change of basis takes a few roundings, and so does an average of fits.
_ROUNDINGS = 8


def predict(description: Description, arrays: Mapping[str, Array], x: Reading) -> Array:
    """The curves at a 1-D x, from arrays `(*batch, k)` by name. "coef" may be left out."""
    backend = common_backend(**arrays)
    batch = broadcast_shapes(**{name: tuple(a.shape[:-1]) for name, a in arrays.items()})
    with backend.active():
        wide = backend.xp.float64 if backend.has_float64() else backend.xp.float32
        rows = {
            n: backend.take_rows(to_rows(host.move(a, backend), batch)) for n, a in arrays.items()
        }
        values = [_values_of(part, rows, backend, wide) for part in description]
        working, reported = (_joined(description, values, wide, own) for own in (False, True))
        points = (tree_map(lambda a: a[None, :], place(x, backend, wide)),)
        if SQUARES in rows and MULTIPLIER in rows:
            rows = _without_mixed_bases(description, rows, wide)
        coef = rows.get("coef")
        if coef is None or any("origin" not in v for v in _of_powers(description, values)):
            return from_rows(working.curve(rows[WORKING], points, 0), batch)
        n, length = coef.shape[1], points[0].high.shape[1]
        curves = functools.partial(_curves, x=points, is_power=_is_power(description, backend))
        tiles = coef, rows[WORKING], working, reported
        return from_rows(backend.map_tiles(curves, tiles, 32 * (n * n + length)), batch)


def _without_mixed_bases(
    description: Description, rows: dict[str, Array], wide: Any
) -> dict[str, Array]:
    """NaN for an average of fits in different bases, whose mean square exceeds its squared mean."""
    backend, stored = backend_of(rows[SQUARES]), rows[SQUARES]
    xp, slack = backend.xp, _ROUNDINGS**2 * backend.finfo(stored.dtype).eps
    parts = [
        (p, {r: backend.cast(rows[n], wide) for r, n in p["arrays"].items()}) for p in description
    ]
    mixed = (xp.abs(rows[MULTIPLIER] - 1) <= slack) & (stored - squares_of(parts) > slack * stored)
    if not backend.any(mixed):
        return rows
    return rows | {n: xp.where(mixed, math.nan, rows[n]) for n in (WORKING, "coef") if n in rows}


def _curves(tile: tuple[Array, Array, Any, Any], x: Predictors, is_power: Array) -> Array:
    """The working basis has the more digits, so it serves unless `coef` has left it behind."""
    coef, stored, working, reported = tile
    backend, n = backend_of(coef), coef.shape[1]
    xp = backend.xp
    coarser = min(backend.finfo(coef.dtype), backend.finfo(stored.dtype), key=lambda f: f.bits)
    implied = change_basis(working, stored[:, None, :])[0][:, 0, :]
    matrix = change_basis(working, identity(n, x[0].dtype, backend)[None, ...])[0]
    sizes = multiply(backend.cast(xp.abs(stored), matrix.dtype)[:, None, :], xp.abs(matrix))
    rounding = _ROUNDINGS * n * coarser.eps * sizes[:, 0, :] + coarser.tiny
    edited = ~((coef == implied) | (xp.abs(coef - implied) <= rounding))
    curve = working.curve(stored, x, 0)
    if not backend.any(edited):
        return curve
    # Powers of a far x cancel, so an edit to any of them cannot be added on as a correction.
    afresh = xp.any(edited & (is_power | ~xp.isfinite(implied)), axis=1, keepdims=True)
    change = xp.where(afresh, coef, backend.keep(edited, coef - implied))
    return backend.keep(~afresh, curve) + reported.curve(change, x, 0)


def _values_of(
    part: Mapping[str, Any], rows: Mapping[str, Array], backend: Backend, wide: Any
) -> dict[str, Array]:
    """The period, origin and so on of a part, with one row if the signals share them.

    Doubling a Dataset, or subtracting two, does the same to these. They are then known only if
    the description notes them, and are otherwise NaN.
    """
    xp, shared = backend.xp, part["shared"]
    values = {role: backend.full((1, 1), value, wide) for role, value in shared.items()}
    for role, name in part["arrays"].items():
        stored = backend.cast(rows[name], wide)
        if (multiplier := rows.get(MULTIPLIER)) is not None:
            noted, slack = shared.get(role, math.nan), _ROUNDINGS * backend.finfo(wide).eps
            agrees = xp.abs(stored - multiplier * noted) <= slack * abs(noted) * xp.abs(multiplier)
            stored = xp.where(xp.abs(multiplier - 1) <= slack, stored, math.nan)
            stored = xp.where(agrees, noted, stored)
        values[role] = stored if backend.any(stored != stored[:1, :]) else stored[:1, :]
    return values


def _of_powers(description: Description, values: list[dict[str, Array]]) -> list[dict[str, Array]]:
    return [v for part, v in zip(description, values, strict=True) if part.get("as_powers")]


def _is_power(description: Description, backend: Backend) -> Array:
    """The terms that are powers of x above the constant."""
    return backend.asarray([label.startswith("x") for label in terms_of(description)])


def terms_of(description: Description) -> list[str]:
    return [
        label
        for part in description
        for index, label in enumerate(labels_of(part))
        if index != part["dropped"]
    ]


def _joined(
    description: Description, values: list[dict[str, Array]], wide: Any, reported: bool
) -> WorkingBasis:
    parts = map(_rebuild, description, values, itertools.repeat(wide), itertools.repeat(reported))
    constants = ("1", "T0", "P0", "p0", "exp0")
    constant_terms = tuple(
        tuple(k for k, t in enumerate(labels_of(p)) if t in constants) for p in description
    )
    dropped = tuple(part["dropped"] for part in description)
    return JoinedBasis(parts=tuple(parts), dropped=dropped, constant_terms=constant_terms)


def _rebuild(
    part: Mapping[str, Any], arrays: dict[str, Array], wide: Any, reported: bool
) -> WorkingBasis:
    """The working basis of a part, or else the terms that its coefficients are `reported` in."""

    def coordinate(role: str) -> Coordinate:
        return Coordinate(high=arrays[role], low=arrays[f"{role}_low"], dtype=wide)

    family, as_powers = part["family"], part.get("as_powers") and "origin" in arrays
    if family == "fourier":
        options = {"harmonics": part["harmonics"], "kind": part["kind"]}
        return HarmonicBasis(period=coordinate("period"), origin=coordinate("origin"), **options)
    if family == "powers" or (as_powers and reported):
        powers = tuple(part.get("powers") or range(part["degree"] + 1))
        unit = backend_of(arrays["origin"]).full((1, 1), 1, wide) if reported else arrays["unit"]
        return PowerBasis(origin=coordinate("origin"), unit=unit, powers=powers)
    interval = Interval(lower=coordinate("lower"), upper=coordinate("upper"))
    if family == "orthogonal":
        return OrthogonalBasis(interval=interval, alpha=arrays["alpha"], beta=arrays["beta"])
    options = {"interval": interval, "family": family, "degree": part["degree"]}
    if as_powers:
        return ShiftedChebyshevBasis(origin=coordinate("origin"), **options)
    return RecurrenceBasis(**options)
