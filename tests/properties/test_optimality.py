"""A least-squares curve lies in the span of the basis, and its residual is orthogonal to it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.properties.jobs import JOBS, Outcome, assert_agree, draw_problem

pytestmark = pytest.mark.uncompiled


@pytest.mark.parametrize("name", ["l2", "methods"])
@given(data=st.data())
def test_residuals_are_orthogonal_to_the_basis(backend, name, data):
    job, signals = draw_problem(data, backend, JOBS[name])
    root = signals.root_weights
    q = np.linalg.qr(root[..., None] * job.design(signals)).Q
    y = root * np.nan_to_num(signals.y)
    projection = (q @ (q.mT @ y[..., None]))[..., 0]
    residual_norm = np.linalg.norm(y - projection, axis=-1, keepdims=True)
    dof = np.count_nonzero(root, axis=-1, keepdims=True) - q.shape[-1]
    expected = Outcome(np.zeros_like(dof), dof, np.hstack([projection, residual_norm]))
    assert_agree(job, signals, job.outcome(backend, signals, signals), expected)
