"""NIST's certified linear regression problems."""

import operator
import re

import numpy as np
import pytest

import lsq_xp as lsq

pytestmark = pytest.mark.float64

QUINTIC, SLOPE = lsq.Polynomial(5), lsq.Polynomial([1])
BASES = {
    "Norris": lsq.Polynomial(1),
    "Pontius": lsq.Polynomial(2),
    "NoInt1": SLOPE,
    "NoInt2": SLOPE,
    "Filip": lsq.Polynomial(10),
    "Longley": lsq.Functions(lambda x: 1.0, *map(operator.itemgetter, range(6))),
    **{f"Wampler{number}": QUINTIC for number in range(1, 6)},
}
# Correct digits of the coefficients, of the refined coefficients, and of the refined standard
# errors. Each leaves about 0.7 digit for another order of rounding.
DIGITS = {
    "Norris": (11.0, 13.3, 13.2),
    "Pontius": (11.1, 12.8, 13.0),
    "NoInt1": (14.0, 14.0, 14.7),
    "NoInt2": (14.5, 14.8, 14.2),
    "Filip": (11.9, 13.3, 13.8),
    "Longley": (10.0, 13.9, 11.3),
    "Wampler1": (7.8, 15.2, None),  # an exact fit, whose certified errors are zero
    "Wampler2": (11.0, 12.5, None),  # likewise
    "Wampler3": (7.8, 15.2, 13.7),
    "Wampler4": (7.8, 15.2, 13.7),
    "Wampler5": (7.3, 15.2, 13.7),
}
LAYOUTS = ("one", "own-x", "own-weights")
COPIES = 4


def read(path):
    """Return x (a tuple if there are several predictors), y and the certified values."""
    lines = path.read_text().splitlines()
    certified = re.findall(r"^\s*B\d+\s+(\S+)\s+(\S+)", "\n".join(lines[:60]), re.MULTILINE)
    y, *x = np.loadtxt(lines[60:], unpack=True)
    return x[0] if len(x) == 1 else tuple(x), y, *np.array(certified, float).T


def arrange(layout, x, y):
    """The set alone, or in a batch whose signals have the same answer but no common matrix."""
    if layout == "one":
        return {"x": x, "y": y}
    if layout == "own-weights":
        # Powers of four have exact roots, so the weighted data are still NIST's.
        weights = np.outer(4.0 ** np.arange(COPIES), np.ones(len(y)))
        return {"x": x, "y": np.tile(y, (COPIES, 1)), "weights": weights}
    order = np.stack([np.roll(np.arange(len(y)), shift) for shift in range(COPIES)])
    return {"x": tuple(p[order] for p in x) if type(x) is tuple else x[order], "y": y[order]}


def assert_digits(actual, certified, digits):
    np.testing.assert_allclose(actual, np.broadcast_to(certified, actual.shape), rtol=10.0**-digits)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", BASES)
def test_certified_coefficients(backend, data_folder, name, layout):
    x, y, certified, _ = read(data_folder / "nist" / "linear" / f"{name}.dat")
    fit = backend.call(lsq.fit, basis=BASES[name], **arrange(layout, x, y))
    backend.assert_equal(fit.status, lsq.Status.OK)
    assert_digits(backend.to_numpy(fit.coef), certified, DIGITS[name][0])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", BASES)
def test_refined_coefficients_and_standard_errors(backend, data_folder, name, layout):
    x, y, certified, errors = read(data_folder / "nist" / "linear" / f"{name}.dat")
    _, coef_digits, error_digits = DIGITS[name]
    fit = backend.call(lsq.fit, basis=BASES[name], refine=True, **arrange(layout, x, y))
    backend.assert_equal(fit.status, lsq.Status.OK)
    assert_digits(backend.to_numpy(fit.coef), certified, coef_digits)
    if error_digits is not None:
        assert_digits(backend.to_numpy(fit.stderr), errors, error_digits)
