"""Assertions that several test files make."""

import numpy as np
import pytest

import lsq_xp as lsq


def assert_fit_equals(backend, fit, answer, *, dtype=None):
    """Check that every signal is OK and has the answer of `reference.loop`."""
    backend.assert_equal(fit.status, np.full(answer.rss.shape, lsq.Status.OK))
    backend.assert_equal(fit.rank, np.full(answer.rss.shape, answer.coef.shape[-1]))
    backend.assert_equal(fit.dof, answer.dof)
    backend.assert_close(fit.coef, answer.coef, cond=answer.cond, dtype=dtype)
    backend.assert_close(fit.rss, answer.rss, cond=answer.cond, dtype=dtype)


def refused(argument):
    """Expect a bad call to raise an error that names `argument`."""
    return pytest.raises((ValueError, TypeError), match=rf"\b({argument})\b")
