"""The working basis of a linear fit, as plain arrays and a description that can be saved.

This is a stored format: a name here may be added to, but never changed.
"""

import dataclasses
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from .._backend import HOST, Array, Unit, backend_of, read
from .._basis import Fourier, Polynomial, WorkingBasis
from .._basis.fourier import HarmonicBasis
from .._basis.joined import JoinedBasis
from .._basis.orthogonal import OrthogonalBasis
from .._basis.polynomial import PowerBasis, ShiftedChebyshevBasis
from .._basis.recurrence import Interval, RecurrenceBasis
from .._data import Coordinate
from .._distributed import distributed
from .._linalg.status import nan_where_failed
from .fit import Fit

FORMAT = 2
WORKING = "working_coef"
#: Ones, which show afterwards what arithmetic has been done to all the variables at once.
MULTIPLIER = "part_multiplier"
#: The sum of the squares of what defines the terms. It shows an average of different bases.
SQUARES = "part_squares"
#: For each summand of the basis: its family, its options and the names of its arrays.
Description = list[dict[str, Any]]

_SYMBOLS = {"chebyshev": "T", "legendre": "P", "orthogonal": "p"}


def describe(fit: Fit, *, known: bool) -> Description | None:
    """None if the basis has a user's callable. Values that all share are noted, if `known`."""
    working = (fit if fit._chunks is None else fit._chunks.probe)._working_basis
    if working.calls_user:
        return None
    dropped = working.dropped if isinstance(working, JoinedBasis) else (None,)
    description = []
    with backend_of(working).active():
        for k, ((options, arrays), gone) in enumerate(zip(_parts(working), dropped, strict=True)):
            roles = defining(options, arrays)
            single = {r: arrays[r] for r in roles if known and set(arrays[r].shape) == {1}}
            shared = {role: float(a[(0,) * a.ndim]) for role, a in single.items()}
            names = {role: f"part{k}_{role}" for role in arrays}
            description.append(options | {"dropped": gone, "arrays": names, "shared": shared})
    return description


def defining(part: Mapping[str, Any], arrays: Mapping[str, Any]) -> list[str]:
    """The arrays that the terms depend on. Powers do not, on the interval they were solved on."""
    powers = part["family"] == "powers" or "as_powers" in part
    return [role for role in arrays if "origin" in role or not powers]


def squares_of(parts: Iterable[tuple[Mapping[str, Any], Mapping[str, Array]]]) -> Array:
    found = [arrays[role] for part, arrays in parts for role in defining(part, arrays)]
    xp = backend_of(found[0]).xp
    return sum(xp.sum(a * a, axis=-1, keepdims=True) for a in found)


@distributed
def arrays_of(self: Fit) -> tuple[Array, ...]:
    """`WORKING`, `MULTIPLIER`, `SQUARES`, then the arrays of `describe`, all `(*batch, k)`."""
    backend, batch = backend_of(self.status), tuple(self.status.shape)
    xp = backend.xp
    with backend.active():
        wide = xp.float64 if backend.has_float64() else xp.float32
        rows = [array for _, arrays in _parts(self._working_basis) for array in arrays.values()]
        parts = [
            (p, {r: backend.cast(a, wide) for r, a in arrays.items()})
            for p, arrays in _parts(self._working_basis)
        ]
        rows[:0] = backend.full((1,), 1, wide), squares_of(parts)
        whole = (xp.broadcast_to(backend.cast(a, wide), (*batch, a.shape[-1])) for a in rows)
        return nan_where_failed(self.status, self._working_coef), *map(backend.copy, whole)


def _parts(working: WorkingBasis) -> list[tuple[dict[str, Any], dict[str, Array]]]:
    return list(map(_part, working.parts if isinstance(working, JoinedBasis) else (working,)))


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
        options = {"family": "orthogonal", "degree": len(working.bounded) - 1}
        return options, _ends(working.interval) | recurrence
    if isinstance(working, PowerBasis):
        arrays = _split("origin", working.origin) | {"unit": working.unit}
        return {"family": "powers", "powers": working.powers}, arrays
    assert isinstance(working, HarmonicBasis)
    options = {"family": "fourier", "harmonics": working.harmonics, "kind": working.kind}
    return options, _split("period", working.period) | _split("origin", working.origin)


def _ends(interval: Interval) -> dict[str, Array]:
    return _split("lower", interval.lower) | _split("upper", interval.upper)


def _split(role: str, x: Coordinate) -> dict[str, Array]:
    return {role: x.values, f"{role}_low": 0 * x.values if x.low is None else x.low}


def labels_of(part: Mapping[str, Any]) -> tuple[str, ...]:
    """The labels of all the terms of a part, with any constant that it dropped."""
    if part["family"] == "fourier":
        return Fourier(part["harmonics"], 1, part["kind"])._labels()
    if part["family"] == "powers" or part.get("as_powers"):
        return Polynomial(part.get("powers") or part["degree"])._labels()
    return tuple(f"{_SYMBOLS[part['family']]}{k}" for k in range(part["degree"] + 1))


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
