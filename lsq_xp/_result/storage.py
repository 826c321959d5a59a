"""The working basis of a linear fit, as plain arrays and a description that can be saved.

This is a stored format: a name here may be added to, but never changed.
"""

from collections.abc import Mapping
from typing import Any

from .._arrays import from_rows, to_rows
from .._backend import HOST, Array, backend_of, tree_map
from .._basis import WorkingBasis
from .._basis.fourier import HarmonicBasis
from .._basis.joined import JoinedBasis
from .._basis.orthogonal import OrthogonalBasis
from .._basis.polynomial import PowerBasis
from .._basis.recurrence import Interval, RecurrenceBasis
from .._data import Coordinate, read_predictors
from .._distributed import distributed
from .._linalg.status import nan_where_failed
from .fit import Fit

WORKING = "working_coef"


def describe(fit: Fit) -> list[dict[str, Any]] | None:
    """Each part of the basis, and the names of its arrays; None if it has a user's callable."""
    working = (fit if fit._chunks is None else fit._chunks.probe)._working_basis
    if working.calls_user:
        return None
    dropped = working.dropped if isinstance(working, JoinedBasis) else (None,)
    return [
        options | {"dropped": gone, "arrays": {role: f"part{k}_{role}" for role in arrays}}
        for k, ((options, arrays), gone) in enumerate(zip(_parts(working), dropped, strict=True))
    ]


@distributed
def arrays_of(self: Fit) -> tuple[Array, ...]:
    """The working coefficients, then the arrays in the order of `describe`, all `(*batch, k)`."""
    backend, batch = backend_of(self.status), tuple(self.status.shape)
    xp = backend.xp
    rows = [array for _, arrays in _parts(self._working_basis) for array in arrays.values()]
    broadcast = (xp.broadcast_to(backend.cast(a, xp.float64), (*batch, a.shape[-1])) for a in rows)
    return nan_where_failed(self.status, self._working_coef), *map(backend.copy, broadcast)


def _parts(working: WorkingBasis) -> list[tuple[dict[str, Any], dict[str, Array]]]:
    return [
        _part(part) for part in (working.parts if isinstance(working, JoinedBasis) else (working,))
    ]


def _part(working: WorkingBasis) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(working, RecurrenceBasis):
        return {"family": working.family, "degree": working.degree}, _ends(working.interval)
    if isinstance(working, OrthogonalBasis):
        recurrence = {"alpha": working.alpha, "beta": working.beta}
        return {"family": "orthogonal"}, _ends(working.interval) | recurrence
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


def evaluate(description: list[dict[str, Any]], arrays: Mapping[str, Array], x: Array) -> Array:
    """The curves at a 1-D x, from NumPy arrays `(*batch, k)` by name."""
    xp = HOST.xp
    batch = xp.broadcast_shapes(*(a.shape[:-1] for a in arrays.values()))
    with HOST.active():
        whole = (xp.broadcast_to(a, (*batch, a.shape[-1])) for a in arrays.values())
        rows = [HOST.take_rows(to_rows(a, batch)) for a in whole]
        # What every signal shares is evaluated once.
        named = {
            n: a[:1] if n != WORKING and (a == a[:1]).all() else a
            for n, a in zip(arrays, rows, strict=True)
        }
        parts = [
            _rebuild(part, {role: named[n] for role, n in part["arrays"].items()})
            for part in description
        ]
        working = JoinedBasis(
            parts=tuple(parts), dropped=tuple(p["dropped"] for p in description), constant=None
        )
        points = tree_map(lambda a: a[None, :], read_predictors(x, HOST, xp.float64)[0])
        return from_rows(working.curve(named[WORKING], points, 0), batch)


def _rebuild(part: dict[str, Any], arrays: dict[str, Array]) -> WorkingBasis:
    def coordinate(role: str) -> Coordinate:
        return Coordinate(high=arrays[role], low=arrays[f"{role}_low"], dtype=HOST.xp.float64)

    if part["family"] == "fourier":
        period, origin = coordinate("period"), coordinate("origin")
        return HarmonicBasis(
            period=period, origin=origin, harmonics=part["harmonics"], kind=part["kind"]
        )
    if part["family"] == "powers":
        return PowerBasis(
            origin=coordinate("origin"), unit=arrays["unit"], powers=tuple(part["powers"])
        )
    interval = Interval(lower=coordinate("lower"), upper=coordinate("upper"))
    if part["family"] == "orthogonal":
        return OrthogonalBasis(interval=interval, alpha=arrays["alpha"], beta=arrays["beta"])
    return RecurrenceBasis(interval=interval, family=part["family"], degree=part["degree"])
