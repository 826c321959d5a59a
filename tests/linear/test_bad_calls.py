"""A bad call raises at once, and the message names the argument."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.checks import refused
from tests.support.problems import LINE

X, Y = np.arange(5.0), np.ones((3, 5))

BAD_ARGUMENTS = {
    "x of another length": ("x", {"x": np.arange(4.0)}),
    "x of another batch": ("x", {"x": np.ones((2, 5))}),
    "complex x": ("x", {"x": X + 1j}),
    "text for x": ("x", {"x": np.array(list("abcde"))}),
    "no x": ("x", {"x": None}),
    "scalar y": ("y", {"y": 1.0}),
    "text for y": ("y", {"y": np.array(list("abcde"))}),
    "ragged y": ("y", {"y": [[1.0] * 5, [1.0] * 4]}),
    "dates for y": ("y", {"y": np.arange(5).astype("datetime64[D]")}),
    "a degree for the basis": ("basis", {"basis": 2}),
    "a class for the basis": ("basis", {"basis": lsq.Polynomial}),
    "sigma with weights": ("sigma.*weights|weights.*sigma", {"sigma": X + 1, "weights": X}),
    "sigma of another length": ("sigma", {"sigma": np.ones(4)}),
    "one weight for each signal": ("weights", {"weights": np.ones(3)}),
    "weights of another batch": ("weights", {"weights": np.ones((2, 5))}),
    "complex weights": ("weights", {"weights": X + 1j}),
    "where of another length": ("where", {"where": np.ones(4, bool)}),
    "floats for where": ("where", {"where": X / 2}),
    "axis too large": ("axis", {"axis": 2}),
    "axis too small": ("axis", {"axis": -3}),
    "fractional axis": ("axis", {"axis": 0.5}),
    "unknown method": ("method", {"method": "cholesky"}),
    "unknown loss": ("loss", {"loss": "l3"}),
    "unknown nan_policy": ("nan_policy", {"nan_policy": "drop"}),
}


@pytest.mark.parametrize(("argument", "change"), BAD_ARGUMENTS.values(), ids=BAD_ARGUMENTS)
def test_error_names_the_argument(argument, change):
    options = {"x": X, "y": Y, "basis": LINE} | change
    with refused(argument):
        lsq.fit(options.pop("x"), options.pop("y"), options.pop("basis"), **options)


def test_error_says_what_came_and_what_is_wanted():
    with pytest.raises(ValueError, match="cholesky") as caught:
        lsq.fit(X, Y, LINE, method="cholesky")
    assert all(method in str(caught.value) for method in ("auto", "normal", "qr", "svd"))


def test_length_mismatch_shows_both_lengths(backend):
    with pytest.raises(ValueError, match=r"(?s)\b17\b.*\b19\b|\b19\b.*\b17\b"):
        backend.fit(np.arange(17.0), np.ones((3, 19)), LINE)


def test_options_are_keyword_only():
    with pytest.raises(TypeError, match="positional"):
        lsq.fit(X, Y, LINE, X + 1)


def test_a_shape_error_suggests_the_likely_remedy():
    x, y = np.arange(9.0), np.ones((4, 9))
    with pytest.raises(ValueError, match="along axis 0, pass that as axis"):
        lsq.fit(x, y.T, lsq.Polynomial(1))
    with pytest.raises(ValueError, match="give sigma an axis of length one"):
        lsq.fit(x, y, lsq.Polynomial(1), sigma=np.ones(4))
