"""Hostile values, and batches in which each hostile signal lies between two benign ones."""

from typing import NamedTuple

import numpy as np
import pytest

from lsq_xp import Status
from tests.properties import exact
from tests.support.backends import ROUNDINGS

POINTS, PLACE = 12, 4
X = np.linspace(0, 2, POINTS) + np.random.default_rng(0).uniform(0, 0.1, POINTS)
NOISE = 0.05 * np.random.default_rng(1).standard_normal(POINTS)
SPREAD = np.random.default_rng(2).uniform(0.7, 1.4, POINTS)

DTYPES = [
    pytest.param("float64", marks=pytest.mark.float64),
    pytest.param("float32", marks=pytest.mark.uncompiled),
]
# Which arguments hold hostile values, and the precision. The others are shared, or absent.
LAYOUTS = [
    pytest.param("y x sigma", "float64", marks=pytest.mark.float64),
    pytest.param("y", "float32", marks=pytest.mark.only("numpy", "strict-no-float64")),
    *(
        pytest.param(*layout, marks=pytest.mark.only("numpy"))
        for layout in [
            ("y x sigma", "float32"),
            ("y weights", "float64"),
        ]
    ),
]


def units(dtype):
    """Factors for a whole signal. The subnormal one leaves it most of its digits."""
    huge = 1e300 if dtype == "float64" else 1e37
    return {"huge": huge, "tiny": 1 / huge, "subnormal": float(np.finfo(dtype).tiny) / 16}


def invalid_variants(benign, dtype):
    """Each hostile version of an array, by name."""
    one = np.arange(benign.size).reshape(benign.shape) == PLACE
    values = {"nan": np.nan, "+inf": np.inf, "-inf": -np.inf, "zero": 0}
    outliers = values | {name: units(dtype)[name] for name in ("huge", "subnormal")}
    kinds = {f"one {name}": np.where(one, value, benign) for name, value in outliers.items()}
    kinds |= {f"all {name}": np.full_like(benign, value) for name, value in values.items()}
    kinds |= {name: unit * benign for name, unit in units(dtype).items()}
    kinds |= {"constant": np.full_like(benign, 0.7), "single": np.where(one, benign, np.nan)}
    return kinds


def interleaved(benign, hostile, dtype):
    """Benign rows at the even places, and hostile ones at the odd."""
    rows = np.stack([benign] * (2 * len(hostile) + 1))
    rows[1::2] = list(hostile)
    return rows.astype(dtype)


def as_seen(backend, a):
    """XLA and CuPy read a subnormal number as zero."""
    return np.where(np.abs(a) < np.finfo(a.dtype).tiny, 0, a) if backend.flushes(a.dtype) else a


def resolution(backend, dtype):
    """The absolute error that underflow allows."""
    limits = np.finfo(dtype)
    return ROUNDINGS * float(limits.tiny if backend.flushes(dtype) else limits.smallest_subnormal)


class Signal(NamedTuple):
    """The points in use, as exact numbers."""

    name: str
    used: np.ndarray
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray


class Batch:
    def __init__(self, backend, y, targets, dtype):
        self.backend, self.dtype = backend, dtype
        self.eps, self.floor = float(np.finfo(dtype).eps), resolution(backend, dtype)
        benign = {"x": X, "y": y, "sigma": SPREAD, "weights": SPREAD}
        self.benign = {k: benign[k].astype(dtype) for k in {"x", "y", *targets.split()}}
        kinds = [
            (k, *kind)
            for k in targets.split()
            for kind in invalid_variants(benign[k], dtype).items()
        ]
        self.names = ["benign"] * (2 * len(kinds) + 1)
        self.names[1::2] = [f"{target}: {name}" for target, name, _ in kinds]
        self.arrays = dict(self.benign)
        for k in {"y", *targets.split()}:
            hostile = [values if target == k else benign[k] for target, _, values in kinds]
            self.arrays[k] = interleaved(benign[k], hostile, dtype)

    def calm(self):
        """Arrays of the same shapes, with no hostile signal."""
        return {k: np.broadcast_to(self.benign[k], a.shape) for k, a in self.arrays.items()}

    def unit(self, target):
        """The factor by which each signal's `target` was scaled as a whole."""
        factors = {f"{target}: {name}": unit for name, unit in units(self.dtype).items()}
        return np.array([factors.get(name, 1.0) for name in self.names])

    def signal(self, row):
        """The signal in this row, or None if a point in use is invalid."""
        given = {k: a[row] if a.ndim == 2 else a for k, a in self.arrays.items()}
        given = {k: as_seen(self.backend, a) for k, a in given.items()}
        x, y = given["x"], given["y"]
        sigma, weights = (given.get(k, np.ones(POINTS)) for k in ("sigma", "weights"))
        used = ~np.isnan([x, y, sigma, weights]).any(axis=0) & (weights != 0) & (sigma != np.inf)
        x, y, sigma, weights = (a[used] for a in (x, y, sigma, weights))
        if not np.isfinite([x, y, weights]).all() or (sigma <= 0).any() or (weights < 0).any():
            return None
        x, y, sigma, weights = map(exact.lift, (x, y, sigma, weights))
        return Signal(self.names[row], used, x, y, weights / sigma**2)

    def judge(self, found, calm, wrong, *, terms, tolerance, allowed_for_y):
        """Fail with every fault of a call, whose members `found` holds a signal to a row.

        `calm` is the same call with no hostile signal. `wrong(signal, answer)` yields the faults
        of an answer that claims to be right. Finite y, however large or small, must get a status
        from `allowed_for_y`.
        """
        faults = []
        for row, name in enumerate(self.names):
            answer = {member: values[row] for member, values in found.items()}
            if name == "benign":
                said = self._disturbed(answer, {k: a[row] for k, a in calm.items()}, tolerance)
                faults += [f"row {row}, a neighbour: {fault}" for fault in said]
            if name != "benign" or row == 0:
                said = self._faults(self.signal(row), answer, wrong, terms, allowed_for_y)
                faults += [f"{name} is {Status(answer['status']).name}: {fault}" for fault in said]
        assert not faults, "\n".join(["", *faults])

    def _disturbed(self, answer, calm, tolerance):
        if answer["status"] != Status.OK:
            yield "not OK"
        for member, values in answer.items():
            if not np.abs(values - calm[member]).max() <= tolerance * np.abs(calm[member]).max():
                yield f"{member} changed"

    def _faults(self, signal, answer, wrong, terms, allowed_for_y):
        status = answer["status"]
        if signal is None:
            allowed = [Status.NONFINITE]
        elif len(signal.y) < terms:
            allowed = [Status.TOO_FEW_POINTS]
        elif len(set(signal.x)) == 1 and terms > 1:
            allowed = list(Status)[Status.RANK_DEFICIENT :]
        elif not signal.used.all():
            allowed = [Status.OK]
        else:
            allowed = allowed_for_y if signal.name.startswith("y") else list(Status)
        if status not in allowed:
            yield f"expected {' or '.join(each.name for each in allowed)}"
        elif status >= Status.TOO_FEW_POINTS:
            numbers = {k: a for k, a in answer.items() if a.dtype.kind == "f"}
            yield from (f"{k} is not NaN" for k, a in numbers.items() if not np.isnan(a).all())
        elif status <= Status.OUT_OF_RANGE:
            with exact.enough_digits(signal.x, signal.y, signal.weights):
                yield from wrong(signal, answer)


def differs(what, actual, expected, bound):
    """Yield a fault unless `actual` is within `bound` of the exact `expected`."""
    if not np.all(abs(exact.lift(actual) - expected) <= bound):
        yield f"{what} is {actual[:3]}, not {[exact.mp.nstr(each, 9) for each in expected[:3]]}"


def members(backend, fit, x):
    """What a user reads from a `Fit`, on the host."""
    found = backend.call(_read, fit, x)
    return {name: backend.to_numpy(values) for name, values in found.items()}


def _read(fit, x):
    found = {name: getattr(fit, name) for name in ("status", "dof", "coef", "stderr")}
    return found | {"curve": fit(x), "band": fit.band(x)}
