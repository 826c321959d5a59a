"""The working basis of a linear fit, as plain arrays and a description that can be saved.

This is a stored format: a name here may be added to, but never changed.
"""

import dataclasses
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .._arrays import widest_float
from .._backend import HOST, Array, Unit, backend_of, read
from .._basis import (
    Basis,
    BSpline,
    Chebyshev,
    Fourier,
    Legendre,
    Orthogonal,
    Polynomial,
    WorkingBasis,
)
from .._basis.base import Product, Sum
from .._basis.fourier import HarmonicBasis
from .._basis.joined import JoinedBasis
from .._basis.orthogonal import OrthogonalBasis
from .._basis.polynomial import PowerBasis, ShiftedChebyshevBasis
from .._basis.product import ProductBasis
from .._basis.recurrence import Interval, RecurrenceBasis
from .._basis.spline import SplineBasis
from .._data import Coordinate, Units
from .._distributed import distributed
from .._linalg.status import nan_where_failed
from .fit import Fit

FORMAT = 4
WORKING = "working_coef"
#: Ones, which show afterwards what arithmetic has been done to all the variables at once.
MULTIPLIER = "part_multiplier"
#: The sum of the squares of what defines the terms. It shows an average of different bases.
SQUARES = "part_squares"
#: For each summand of the basis: its family, its options and the names of its arrays. A product
#: has a description of each of its "factors" instead.
Description = list[dict[str, Any]]

_FAMILIES = {"chebyshev": Chebyshev, "legendre": Legendre, "orthogonal": Orthogonal}


def describe(fit: Fit, *, known: bool) -> tuple[Description, dict[str, Array]] | None:
    """The description, and the arrays of breakpoints that it names; None if there are callables.

    Values that all the signals share are noted in the description, if they are `known`.
    """
    working = (fit if fit._chunks is None else fit._chunks.probe)._working_basis
    if working.calls_user:
        return None
    knots: dict[str, Array] = {}

    def of_sum(total: WorkingBasis, basis: Basis | None, units: Units, prefix: str) -> Description:
        parts = _summands(total)
        dropped = total.dropped if isinstance(total, JoinedBasis) else (None,)
        given = (None,) if basis is None else basis._summands()
        return [
            of_part(part, own, units, f"{prefix}{k}") | {"dropped": gone}
            for k, (part, own, gone) in enumerate(zip(parts, given, dropped, strict=True))
        ]

    def of_part(part: WorkingBasis, basis: Basis | None, units: Units, key: str) -> dict[str, Any]:
        named = {"name": basis.name} if basis is not None and basis.name else {}
        if isinstance(part, ProductBasis):
            given = basis._parts if isinstance(basis, Product) else [None] * len(units)
            factors = [
                of_sum(factor, own, (unit,), f"{key}x{k}p")
                for k, (factor, own, unit) in enumerate(
                    zip(part.factors, given, units, strict=True)
                )
            ]
            return {"family": "product", "degrees": part.degrees, "factors": factors} | named
        options, arrays = _part(part)
        if isinstance(basis, BSpline) and (given_knots := basis._breakpoints) is not None:
            reading = given_knots.read(given_knots.unit).to(units[0], "knots", "x")
            found = {f"{key}_knots": reading.numbers, f"{key}_knots_low": reading.rest}
            options["knots"] = [name for name, a in found.items() if a is not None]
            knots.update({name: found[name] for name in options["knots"]})
        single = [r for r in defining(options, arrays) if known and set(arrays[r].shape) == {1}]
        shared = {role: float(arrays[role][(0,) * arrays[role].ndim]) for role in single}
        names = {role: f"{key}_{role}" for role in arrays}
        return options | named | {"arrays": names, "shared": shared}

    with backend_of(working).active():
        return of_sum(working, fit.basis, fit._units, "part"), knots


def simple_parts(description: Description) -> Iterator[dict[str, Any]]:
    """The parts of one predictor each, those in products too."""
    for part in description:
        if part["family"] != "product":
            yield part
        for factor in part.get("factors", ()):
            yield from simple_parts(factor)


def variables_of(description: Description) -> list[str]:
    """The names of the arrays that have a row for each signal."""
    return [name for part in simple_parts(description) for name in part["arrays"].values()]


def knots_of(description: Description) -> list[str]:
    """The names of the arrays of breakpoints, which all the signals share."""
    return [name for part in simple_parts(description) for name in part.get("knots", ())]


def core_dimension(name: str) -> str | None:
    """The dimension that an array of a part has besides the batch."""
    key, _, role = name.partition("_")
    if role in ("alpha", "beta"):
        return f"{key}_order"
    return f"{key}_knot" if role in ("knots", "knots_low") else None


def defining(part: Mapping[str, Any], arrays: Mapping[str, Any]) -> list[str]:
    """The arrays that the terms depend on. Powers do not, on the interval they were solved on."""
    powers = part["family"] == "powers" or "as_powers" in part
    return [role for role in arrays if "origin" in role or not powers]


def squares_of(
    parts: Iterable[tuple[Mapping[str, Any], Mapping[str, Array]]],
    knots: Iterable[Coordinate],
    wide: Any,
) -> Array:
    found = [arrays[role] for part, arrays in parts for role in defining(part, arrays)]
    for breakpoints in knots:
        high, low = (backend_of(a).cast(a, wide) for a in _split("knots", breakpoints).values())
        found.append(high + low)
    backend = backend_of(found[0])
    widened = (backend.cast(a, wide) for a in found)
    return sum(backend.xp.sum(a * a, axis=-1, keepdims=True) for a in widened)


@distributed
def arrays_of(self: Fit) -> tuple[Array, ...]:
    """`WORKING`, `MULTIPLIER`, `SQUARES`, then the arrays of `variables_of`, all `(*batch, k)`."""
    backend, batch = backend_of(self.status), tuple(self.status.shape)
    xp, simple = backend.xp, list(_simple(self._working_basis))
    with backend.active():
        wide = widest_float(backend)
        parts = list(map(_part, simple))
        knots = (p.knots for p in simple if isinstance(p, SplineBasis))
        squares = squares_of(parts, (k for k in knots if isinstance(k, Coordinate)), wide)
        rows = [backend.full((1,), 1, wide), squares]
        rows += [array for _, arrays in parts for array in arrays.values()]
        whole = (xp.broadcast_to(backend.cast(a, wide), (*batch, a.shape[-1])) for a in rows)
        return nan_where_failed(self.status, self._working_coef), *map(backend.copy, whole)


def _summands(working: WorkingBasis) -> tuple[WorkingBasis, ...]:
    return working.parts if isinstance(working, JoinedBasis) else (working,)


def _simple(working: WorkingBasis) -> Iterator[WorkingBasis]:
    """In the order of `simple_parts`."""
    for part in _summands(working):
        if isinstance(part, ProductBasis):
            for factor in part.factors:
                yield from _simple(factor)
        else:
            yield part


def _part(working: WorkingBasis) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(working, RecurrenceBasis):
        options, ends = (
            {"family": working.family, "degree": working.degree},
            _ends(working.interval),
        )
        if isinstance(working, ShiftedChebyshevBasis):
            return options | {"as_powers": True}, ends | _split("origin", working.origin)
        return options, ends
    if isinstance(working, OrthogonalBasis):
        recurrence = {"alpha": working.alpha, "beta": working.beta}
        options = {"family": "orthogonal", "degree": len(working.order_one) - 1}
        return options, _ends(working.interval) | recurrence
    if isinstance(working, PowerBasis):
        arrays = _split("origin", working.origin) | {"unit": working.unit}
        return {"family": "powers", "powers": working.powers}, arrays
    if isinstance(working, SplineBasis):
        options = {"family": "bspline", "degree": working.degree, "intervals": working.intervals}
        if not isinstance(working.knots, tuple):
            return options, {}
        return options, _ends(Interval(lower=working.knots[0], upper=working.knots[1]))
    assert isinstance(working, HarmonicBasis)
    options = {"family": "fourier", "harmonics": working.harmonics, "kind": working.kind}
    return options, _split("period", working.period) | _split("origin", working.origin)


def _ends(interval: Interval) -> dict[str, Array]:
    return _split("lower", interval.lower) | _split("upper", interval.upper)


def _split(role: str, x: Coordinate) -> dict[str, Array]:
    return {role: x.values, f"{role}_low": 0 * x.values if x.low is None else x.low}


def basis_like(description: Description) -> Sum:
    """A basis with the same labels and the same constant, though not at the same x."""
    parts = tuple(_part_like(part)._replace(name=part.get("name")) for part in description)
    return Sum(_parts=parts)


def _part_like(part: Mapping[str, Any]) -> Basis:
    family = part["family"]
    if family == "product" and part["degrees"] is None:
        return Product(_parts=tuple(map(basis_like, part["factors"])))
    if family == "product":
        return Polynomial(part["degrees"])._for_predictors(len(part["factors"]))
    if family == "fourier":
        return Fourier(part["harmonics"], 1, part["kind"])
    if family == "bspline":
        return BSpline(part["intervals"] + 1, part["degree"])
    if family == "powers" or part.get("as_powers"):
        return Polynomial(part.get("powers") or part["degree"])
    return _FAMILIES[family](part["degree"])


def unit_as_text(unit: Unit | None) -> str:
    # Without the span, so that results of different periods have the same attribute.
    return json.dumps(unit and dataclasses.asdict(dataclasses.replace(unit, span=None)))


def unit_from_text(text: str) -> Unit | None:
    if (fields := json.loads(text)) is None:
        return None
    return Unit(**fields | {k: tuple(map(tuple, fields[k])) for k in ("dimension", "reference")})


def from_format_1(description: Description, basis: str, sizes: Mapping[Any, int]) -> Description:
    """Format 1 has the origin of a `Polynomial` only in the text of its basis, if at all."""
    texts, upgraded = basis.split(" + "), []
    for k, part in enumerate(description):
        part, text = part | {"shared": {}}, texts[k] if len(texts) == len(description) else ""
        if part["family"] == "orthogonal":
            part["degree"] = sizes[f"part{k}_order"] - 1
        if part["family"] == "chebyshev" and not text.startswith("Chebyshev"):
            part |= {"as_powers": True, "shared": _origin_in(text)}
        upgraded.append(part)
    return upgraded


def _origin_in(text: str) -> dict[str, float]:
    found = re.fullmatch(r"Polynomial\(\d+(?:, origin=(.*))?\)", text)
    given = "" if found is None else found[1] or "0"
    if date := re.fullmatch(r"(?:np.datetime64|Timestamp)\('([-\d:.T ]+)'\)", given):
        origin = read(HOST.xp.datetime64(date[1]), "origin")
        return {"origin": float(origin.numbers), "origin_low": float(origin.rest or 0)}
    if number := re.fullmatch(r"(?:np\.(?:float64|u?int\d+)\()?([-+\d.e]+)\)?", given):
        return {"origin": float(number[1]), "origin_low": 0.0}
    return {}
