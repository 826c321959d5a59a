"""Evaluates a stored fit, whose coefficients its user may have edited or averaged since."""

import functools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .._arrays import from_rows, largest, multiply, nonzero, to_rows, vecmat, widest_float
from .._backend import Array, Backend, Reading, backend_of, common_backend, host, tree_map
from .._basis import WorkingBasis
from .._basis.fourier import HarmonicBasis
from .._basis.orthogonal import OrthogonalBasis
from .._basis.polynomial import PowerBasis, ShiftedChebyshevBasis
from .._basis.product import ProductBasis, factor_terms
from .._basis.recurrence import Interval, RecurrenceBasis
from .._basis.spline import SplineBasis
from .._basis.working import change_basis, change_of_basis
from .._checks import broadcast_shapes
from .._data import Coordinate, Predictors, place
from .checks import KEY, KEYED_SQUARES, contradicts
from .storage import (
    MULTIPLIER,
    SQUARES,
    WORKING,
    Description,
    basis_like,
    defining,
    simple_parts,
    squares_of,
)

# Each of the n terms of a change of basis takes a few roundings, and so does an average of fits.
_ROUNDINGS = 8
# A fit in single precision holds its breakpoints in two parts, which have 48 bits between them.
_KNOT_ROUNDING = _ROUNDINGS**2 * 2.0**-47
# A curve with fewer than three digits left is not given.
_MOST_ROUNDING = 1e-3


def predict(
    description: Description,
    arrays: Mapping[str, Array],
    knots: Mapping[str, Array],
    x: Sequence[Reading],
    kept: Sequence[bool],
) -> Array:
    """The curves at 1-D predictors, from arrays `(*batch, k)` by name.

    "coef" may be left out. Only its terms that are `kept` are read.
    """
    backend = common_backend(**arrays, **knots)
    with backend.active():
        batch, rows, working, reported = _restore(description, arrays, knots, backend)
        points = tuple(_as_row(reading, backend) for reading in x)
        if "coef" not in rows or reported is None:
            return from_rows(working.curve(rows[WORKING], points, 0), batch)
        n, length = rows["coef"].shape[1], points[0].high.shape[1]
        curves = functools.partial(_curves, x=points, powers=_powers(description), kept=kept)
        tiles = rows["coef"], rows[WORKING], working, reported
        footprint = 32 * ((n * n if working.changes_basis else n) + length)
        return from_rows(backend.map_tiles(curves, tiles, footprint), batch)


def coefficient_sizes(
    description: Description, arrays: Mapping[str, Array], knots: Mapping[str, Array]
) -> Array:
    """How large each coefficient can be for a curve of this size. Its rounding is in proportion."""
    backend = common_backend(**arrays, **knots)

    def of_tile(tile: tuple[Array, WorkingBasis]) -> Array:
        size = backend.xp.abs(tile[0])
        return _bound(backend.xp.broadcast_to(largest(size), size.shape), tile[1])

    with backend.active():
        batch, rows, working, reported = _restore(description, arrays, knots, backend)
        sizes = backend.map_tiles(
            of_tile, (rows[WORKING], working), 32 * rows[WORKING].shape[1] ** 2
        )
        return from_rows(sizes * (math.nan if reported is None else 1), batch)


def _restore(
    description: Description,
    arrays: Mapping[str, Array],
    knots: Mapping[str, Array],
    backend: Backend,
) -> tuple[tuple[int, ...], dict[str, Array], WorkingBasis, WorkingBasis | None]:
    """The batch, the arrays as rows, the working basis, and the terms of `coef` if known."""
    batch = broadcast_shapes(**{name: tuple(a.shape[:-1]) for name, a in arrays.items()})
    rows = {n: backend.take_rows(to_rows(host.move(a, backend), batch)) for n, a in arrays.items()}
    parts, wide = list(simple_parts(description)), widest_float(backend)
    values = [_values_of(part, rows, backend, wide) for part in parts]
    for part, own in zip(parts, values, strict=True):
        if "knots" in part:
            own["knots"] = _as_row(Reading(*(knots[name] for name in part["knots"])), backend)
    working, reported = (_joined(description, iter(values), wide, r) for r in (False, True))
    breakpoints = [v["knots"] for v in values if "knots" in v]
    if SQUARES in rows and MULTIPLIER in rows:
        rows = _blank(_is_mixed(parts, rows, breakpoints, wide), rows)
    if KEY in rows and KEYED_SQUARES in rows:
        # The values in use may be those of another result, to which these were joined.
        used = [(p, {r: v[r] for r in p["arrays"]}) for p, v in zip(parts, values, strict=True)]
        squares = squares_of(used, breakpoints, wide)
        rows = _blank(contradicts(rows[KEYED_SQUARES], rows[KEY], squares), rows)
    known = all("origin" in v for p, v in zip(parts, values, strict=True) if "as_powers" in p)
    return batch, rows, working, reported if known else None


def _as_row(reading: Reading, backend: Backend) -> Coordinate:
    return tree_map(lambda a: a[None, :], place(reading, backend, widest_float(backend)))


def _bound(sizes: Array, working: WorkingBasis) -> Array:
    """The most that each of the user's coefficients can be, if the working ones have `sizes`."""
    if not working.changes_basis:
        return sizes
    backend = backend_of(sizes)
    matrix = change_of_basis(working, sizes.shape[1], widest_float(backend), backend)
    return multiply(backend.cast(sizes, matrix.dtype)[:, None, :], backend.xp.abs(matrix))[:, 0, :]


def _is_mixed(
    parts: Description, rows: dict[str, Array], knots: list[Coordinate], wide: Any
) -> Array:
    """True for an average of fits in different bases, whose mean square exceeds its squared mean.

    Also for fits that were joined to others, and now lie beside breakpoints that are not theirs.
    """
    backend, stored = backend_of(rows[SQUARES]), rows[SQUARES]
    xp, slack = backend.xp, _ROUNDINGS**2 * backend.finfo(stored.dtype).eps
    arrays = [(p, {role: rows[name] for role, name in p["arrays"].items()}) for p in parts]
    excess = stored - squares_of(arrays, knots, wide)
    differs = (
        abs(excess) > max(slack, _KNOT_ROUNDING) * stored if knots else excess > slack * stored
    )
    return (xp.abs(rows[MULTIPLIER] - 1) <= slack) & differs


def _blank(signals: Array, rows: dict[str, Array]) -> dict[str, Array]:
    backend = backend_of(signals)
    if not backend.any(signals):
        return rows
    names = (name for name in (WORKING, "coef") if name in rows)
    return rows | {name: backend.xp.where(signals, math.nan, rows[name]) for name in names}


def _curves(
    tile: tuple[Array, Array, Any, Any], x: Predictors, powers: list[int], kept: Sequence[bool]
) -> Array:
    """The working basis has the more digits, so it serves unless `coef` has left it behind."""
    coef, stored, working, reported = tile
    backend, n = backend_of(coef), coef.shape[1]
    xp = backend.xp
    coarser = min(backend.finfo(coef.dtype), backend.finfo(stored.dtype), key=lambda f: f.bits)
    implied = change_basis(working, stored[:, None, :])[0][:, 0, :]
    sizes = (n if working.changes_basis else 1) * _bound(xp.abs(stored), working)
    rounding = _ROUNDINGS * coarser.eps * sizes + coarser.tiny
    edited = ~((coef == implied) | (xp.abs(coef - implied) <= rounding))
    curve = working.curve(stored, x, 0)
    if not all(kept):
        # The other terms are known only from the working basis, which an edit has made stale.
        stale = xp.any(edited & backend.asarray(list(kept)), axis=1, keepdims=True)
        return xp.where(stale, math.nan, curve)
    if not backend.any(edited):
        return curve
    # Powers of a far x cancel, so an edit to any of them cannot be added on as a correction.
    power = backend.asarray(powers)
    afresh = xp.any(edited & ((power > 0) | ~xp.isfinite(implied)), axis=1, keepdims=True)
    change = xp.where(afresh, coef, backend.keep(edited, coef - implied))
    new = backend.keep(~afresh, curve) + reported.curve(change, x, 0)
    # A line in float64 loses no more than x itself does, but other powers may cancel to nothing.
    least = 2 if coarser.bits == 64 else 1
    if max(powers) < least:
        return new
    columns = xp.permute_dims(xp.abs(reported.jacobian(change, x)), (1, 0, 2))
    terms = vecmat(
        backend.cast(backend.keep(power >= least, xp.abs(change)), columns.dtype), columns
    )
    before, after, terms = (largest(backend.keep(a == a, a)) for a in (curve, new, terms))
    return xp.where(coarser.eps * terms > _MOST_ROUNDING * xp.maximum(before, after), math.nan, new)


def _values_of(
    part: Mapping[str, Any], rows: Mapping[str, Array], backend: Backend, wide: Any
) -> dict[str, Array]:
    """The period, origin and so on of a part, with one row if the signals share them.

    Doubling a Dataset, or subtracting two, does the same to these. Those that define the terms are
    then known only if the description notes them, and are otherwise NaN. The others only serve the
    working basis, which `_curves` checks.
    """
    xp, shared, essential = backend.xp, part["shared"], defining(part, part["arrays"])
    values = {role: backend.full((1, 1), value, wide) for role, value in shared.items()}
    for role, name in part["arrays"].items():
        stored, multiplier = backend.cast(rows[name], wide), rows.get(MULTIPLIER)
        if multiplier is not None and role not in essential:
            stored = xp.where(multiplier == 0, math.nan, stored / nonzero(multiplier))
        elif multiplier is not None:
            noted, slack = shared.get(role, math.nan), _ROUNDINGS * backend.finfo(wide).eps
            agrees = xp.abs(stored - multiplier * noted) <= slack * abs(noted) * xp.abs(multiplier)
            stored = xp.where(xp.abs(multiplier - 1) <= slack, stored, math.nan)
            stored = xp.where(agrees, noted, stored)
        values[role] = stored if backend.any(stored != stored[:1, :]) else stored[:1, :]
    return values


def _powers(description: Description) -> list[int]:
    """The power of x in each term, or the sum of those in its factors."""
    found = []
    for part in description:
        if part["family"] == "product":
            factors, degrees = list(map(_powers, part["factors"])), part["degrees"]
            terms = factor_terms(tuple(map(len, factors)), degrees and tuple(degrees))
            own = [sum(map(operator.getitem, factors, term)) for term in terms]
        elif part["family"] == "powers" or part.get("as_powers"):
            own = list(part.get("powers") or range(part["degree"] + 1))
        else:
            own = [0] * len(basis_like([part]))
        found += [power for index, power in enumerate(own) if index != part["dropped"]]
    return found


def _joined(
    description: Description, values: Iterator[dict[str, Array]], wide: Any, reported: bool
) -> WorkingBasis:
    """It takes the `values` of each simple part in turn."""
    parts: list[WorkingBasis] = []
    for part in description:
        if part["family"] == "product":
            factors = tuple(_joined(factor, values, wide, reported) for factor in part["factors"])
            degrees = part["degrees"] and tuple(part["degrees"])
            parts.append(ProductBasis(factors=factors, degrees=degrees))
        else:
            parts.append(_rebuild(part, next(values), wide, reported))
    return parts[0] if len(parts) == 1 else basis_like(description)._join(tuple(parts))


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
    if family == "bspline":
        knots = arrays["knots"] if "knots" in part else (coordinate("lower"), coordinate("upper"))
        return SplineBasis(knots=knots, intervals=part["intervals"], degree=part["degree"])
    interval = Interval(lower=coordinate("lower"), upper=coordinate("upper"))
    if family == "orthogonal":
        return OrthogonalBasis(interval=interval, alpha=arrays["alpha"], beta=arrays["beta"])
    options = {"interval": interval, "family": family, "degree": part["degree"]}
    if as_powers:
        return ShiftedChebyshevBasis(origin=coordinate("origin"), **options)
    return RecurrenceBasis(**options)
