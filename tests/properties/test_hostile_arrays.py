"""Hostile values in one matrix, transform or function of a batch.

These are all linear, so the reference is NumPy's answer for the input scaled to unit size.
"""

import numpy as np
import pytest
from array_api_compat import array_namespace
from numpy.polynomial.legendre import leggauss, legvander

import lsq_xp as lsq
from lsq_xp import Status
from tests.properties.hostile import (
    DTYPES,
    PLACE,
    as_seen,
    interleaved,
    invalid_variants,
    resolution,
)
from tests.support.backends import ROUNDINGS
from tests.support.problems import matrices, right_sides

A, B = matrices((6, 3)), right_sides((6, 1))
uncompiled = pytest.mark.uncompiled

pytestmark = pytest.mark.parametrize("dtype", DTYPES)


def stack_of(benign, dtype):
    kinds = invalid_variants(benign, dtype)
    kinds["one entry"] = np.where(np.isnan(kinds["single"]), 0, benign)
    names = ["benign"] * (2 * len(kinds) + 1)
    names[1::2] = kinds
    return names, interleaved(benign, kinds.values(), dtype)


def scaled(a, exponent):
    """a·2^exponent in double precision, which is exact short of underflow."""
    if np.iscomplexobj(a):
        return scaled(np.stack([a.real, a.imag], axis=-1), exponent).view(complex)[..., 0]
    with np.errstate(over="ignore"):
        return np.ldexp(a.astype(float), exponent)


def normalised(backend, a):
    a = as_seen(backend, a)
    exponent = int(np.frexp(np.abs(a).max())[1])
    return scaled(a, -exponent), exponent


def fits(unit_answer, exponent, dtype):
    return np.abs(scaled(np.abs(unit_answer), exponent)).max() <= float(np.finfo(dtype).max)


def is_right(backend, actual, unit_answer, exponent, cond=1.0):
    """Whether `actual` is unit_answer·2^exponent, or not finite where that overflows."""
    if not fits(unit_answer, exponent, actual.dtype):
        return not np.isfinite(actual).all()
    expected = scaled(unit_answer, exponent)
    bound = ROUNDINGS * float(np.finfo(actual.dtype).eps) * cond * np.abs(expected).max()
    return np.abs(actual - expected).max() <= bound + resolution(backend, actual.dtype)


def inverse_of(a, dtype):
    """The pseudo-inverse at the default `rtol`, the rank, and the condition of what is kept."""
    rtol = max(a.shape) * float(np.finfo(dtype).eps)
    values = np.linalg.svdvals(a)
    kept = values[values > rtol * values[0]]
    return np.linalg.pinv(a, rtol=rtol), kept.size, kept[0] / kept[-1] if kept.size else 1.0


def assert_all(names, right):
    faults = [name for row, name in enumerate(names) if not right(row)]
    assert not faults, faults


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="auto"),
        pytest.param({"refine": True}, id="refine", marks=uncompiled),
        *(pytest.param({"method": m}, id=m, marks=uncompiled) for m in ("normal", "qr", "svd")),
    ],
)
def test_lstsq(backend, options, dtype):
    (names, a), (_, b) = stack_of(A, dtype), stack_of(B, dtype)
    names = [f"{side}: {name}" for side in "ab" for name in names]
    a, b = np.concatenate([a, a[[0] * len(a)]]), np.concatenate([b[[0] * len(b)], b])
    x, _, rank, status = map(backend.to_numpy, backend.call(lsq.lstsq, a, b, **options))

    def right(row):
        if not (np.isfinite(a[row]).all() and np.isfinite(b[row]).all()):
            return status[row] == Status.NONFINITE and np.isnan(x[row]).all()
        (left, down), (side, up) = normalised(backend, a[row]), normalised(backend, b[row])
        inverse, kept, cond = inverse_of(left, dtype)
        if kept < A.shape[1]:
            if status[row] != Status.RANK_DEFICIENT:
                return False
            if options.get("method") in ("normal", "qr"):  # another solution than the shortest
                return np.isfinite(x[row]).all()
        elif not fits(inverse @ side, up - down, dtype):
            return status[row] != Status.OK
        elif status[row] > Status.OUT_OF_RANGE or ("benign" in names[row] and status[row]):
            return False
        return rank[row] == kept and is_right(backend, x[row], inverse @ side, up - down, cond**2)

    assert_all(names, right)


@pytest.mark.parametrize("method", ["auto", pytest.param("svd", marks=uncompiled)])
def test_pinv(backend, method, dtype):
    names, a = stack_of(A, dtype)
    found = backend.to_numpy(backend.call(lsq.pinv, a, method=method))

    def right(row):
        if not np.isfinite(a[row]).all():
            return np.isnan(found[row]).all()
        unit, exponent = normalised(backend, a[row])
        inverse, _, cond = inverse_of(unit, dtype)
        return is_right(backend, found[row], inverse, -exponent, cond)

    assert_all(names, right)


def test_gram_schmidt(backend, dtype):
    names, a = stack_of(A, dtype)
    q, r = map(backend.to_numpy, backend.call(lsq.gram_schmidt, a))

    def right(row):
        if not np.isfinite(a[row]).all():
            return np.isnan(q[row]).all() and np.isnan(r[row]).all()
        # Column by column, so that a huge one cannot hide the errors of the others.
        columns = zip((q[row] @ r[row]).T, a[row].T, strict=True)
        rebuilt = all(is_right(backend, ours, *normalised(backend, c)) for ours, c in columns)
        return rebuilt and is_right(backend, q[row].T @ q[row], np.eye(A.shape[1]), 0)

    assert_all(names, right)


@pytest.mark.parametrize("name", ["fft", "ifft", "rfft", "irfft"])
@pytest.mark.parametrize("n", [12, *(pytest.param(n, marks=uncompiled) for n in (37, 64))])
def test_transforms(backend, name, n, dtype):
    names, x = stack_of(right_sides((n // 2 + 1 if name == "irfft" else n,)), dtype)
    found = backend.to_numpy(backend.call(getattr(lsq.fft, name), x, n))

    def right(row):
        if not np.isfinite(x[row]).all():
            return not np.isfinite(found[row]).all()
        unit, exponent = normalised(backend, x[row])
        return is_right(backend, found[row], getattr(np.fft, name)(unit, n), exponent)

    assert_all(names, right)


@uncompiled
def test_approximate(backend, dtype):
    # Step functions, since a single point has no weight in an integral.
    edges = np.linspace(-1, 1, PLACE + 3)
    names, heights = stack_of(right_sides((len(edges) - 1,)), dtype)
    table, inner = backend.asarray(heights), [float(edge) for edge in edges[1:-1]]

    def steps(x):
        xp = array_namespace(x)
        return xp.take(table, sum(xp.astype(x > edge, xp.int32) for edge in inner), axis=1)

    place = {"xp": backend.xp, "device": backend.device, "dtype": table.dtype}
    found = lsq.approximate(steps, lsq.Legendre(2), breakpoints=inner, **place)
    coef, status = backend.to_numpy(found.coef), backend.to_numpy(found.status)
    nodes, weights = leggauss(2)
    half = np.diff(edges)[:, None] / 2
    terms = legvander(edges[:-1, None] + half * (1 + nodes), 2)
    shares = half * (weights @ terms) * (np.arange(3) + 0.5)

    def right(row):
        if not np.isfinite(heights[row]).all():
            return status[row] == Status.NONFINITE and np.isnan(coef[row]).all()
        if status[row] != Status.OK:
            return names[row] != "benign" and status[row] < Status.TOO_FEW_POINTS
        unit, exponent = normalised(backend, heights[row])
        return is_right(backend, coef[row], unit @ shares, exponent)

    assert_all(names, right)
