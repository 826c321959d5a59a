"""NIST's certified linear regression problems."""

import operator
import re

import numpy as np
import pytest

import lsq_xp as lsq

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


def read(path):
    """Return x (a tuple if there are several predictors), y and the certified values."""
    lines = path.read_text().splitlines()
    certified = re.findall(r"^\s*B\d+\s+(\S+)\s+(\S+)", "\n".join(lines[:60]), re.MULTILINE)
    y, *x = np.loadtxt(lines[60:], unpack=True)
    return x[0] if len(x) == 1 else tuple(x), y, *np.array(certified, float).T


@pytest.mark.float64
@pytest.mark.parametrize("name", BASES)
def test_certified_coefficients(backend, data_folder, name):
    x, y, certified, _ = read(data_folder / "nist" / "linear" / f"{name}.dat")
    digits = 5.5 if name.startswith("Wampler") else 7
    fit = backend.fit(x, y, BASES[name])
    backend.assert_equal(fit.status, lsq.Status.OK)
    np.testing.assert_allclose(backend.to_numpy(fit.coef), certified, rtol=10.0**-digits)


@pytest.mark.float64
@pytest.mark.only("numpy", "jax-jit", "torch", "strict", "cupy")
@pytest.mark.parametrize("name", BASES)
def test_refined_coefficients_and_standard_errors(backend, data_folder, name):
    x, y, certified, errors = read(data_folder / "nist" / "linear" / f"{name}.dat")
    fit = backend.fit(x, y, BASES[name], refine=True)
    np.testing.assert_allclose(backend.to_numpy(fit.coef), certified, rtol=1e-12)
    np.testing.assert_allclose(
        backend.to_numpy(fit.stderr)[errors > 0], errors[errors > 0], rtol=1e-7
    )
