"""These tests read `status`, so a `FitWarning` tells them nothing. Any other is still an error."""

import warnings

import pytest

import lsq_xp as lsq


@pytest.fixture(autouse=True)
def _ignore_fit_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsq.FitWarning)
        yield
