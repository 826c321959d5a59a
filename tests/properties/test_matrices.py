"""Drawn stacks of matrices: tall, wide, rank-deficient and complex."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsq_xp as lsq
from tests.properties.draws import BATCHES, SEEDS, dtypes
from tests.support.problems import matrices, right_sides
from tests.support.reference import adjoint

pytestmark = pytest.mark.uncompiled


@dataclass(frozen=True)
class Stack:
    shape: tuple
    rank: int
    cond: float
    dtype: str
    complex_: bool
    unit: float
    seed: int

    def rounded(self, a):
        return a.astype(np.result_type(self.dtype, 1j if self.complex_ else 1))

    def make(self):
        options = {"rank": self.rank, "cond": self.cond, "complex_": self.complex_}
        return self.rounded(self.unit * matrices(self.shape, seed=self.seed, **options))

    @property
    def rtol(self):
        """Well clear of both the least singular value and the rounding of the zero ones."""
        return float(np.sqrt(np.finfo(self.dtype).eps / self.cond))


@st.composite
def stacks(draw, backend):
    m, n = draw(st.sampled_from([7, 1, 2, 4, 12, 40])), draw(st.sampled_from([4, 1, 2, 7, 12]))
    dtype = draw(dtypes(backend))
    return Stack(
        shape=(*draw(BATCHES), m, n),
        rank=max(1, min(m, n) - draw(st.sampled_from([0, 1, 0, 3]))),
        cond=draw(st.sampled_from([30, 1, 1e3] + [1e6, 1e10] * (dtype == "float64"))),
        dtype=dtype,
        complex_=draw(st.booleans()),
        unit=draw(st.sampled_from([1.0, 1e12, 1e-12])),
        seed=draw(SEEDS),
    )


def assert_small(backend, error, stack, scale):
    """`error` is on the host; the backend's own comparison sets the tolerance."""
    zeros = np.zeros(error.shape)
    backend.assert_close(backend.asarray(error), zeros, scale=scale, dtype=stack.dtype)


@given(data=st.data(), method=st.sampled_from(["auto", "svd"]))
def test_pinv_meets_the_four_conditions_of_penrose(backend, data, method):
    stack = data.draw(stacks(backend))
    a, cond = stack.make(), stack.cond
    p = backend.to_numpy(backend.call(lsq.pinv, a, method=method, rtol=stack.rtol))
    assert p.dtype == a.dtype
    a, p = a.astype(complex) / stack.unit, p.astype(complex) * stack.unit
    assert_small(backend, a @ p @ a - a, stack, cond)
    assert_small(backend, p @ a @ p - p, stack, cond**2)  # p itself is as large as cond
    assert_small(backend, a @ p - adjoint(a @ p), stack, cond)
    assert_small(backend, p @ a - adjoint(p @ a), stack, cond)


@given(data=st.data(), method=st.sampled_from(["auto", "svd"]), sides=st.integers(1, 3))
def test_lstsq_equals_its_loop_and_numpys(backend, data, method, sides):
    stack = data.draw(stacks(backend))
    a = stack.make()
    b = stack.rounded(right_sides((*a.shape[:-1], sides), complex_=stack.complex_))
    options = {"method": method, "rtol": stack.rtol}
    batch = [backend.to_numpy(each) for each in backend.call(lsq.lstsq, a, b, **options)]
    status = lsq.Status.OK if stack.rank == min(a.shape[-2:]) else lsq.Status.RANK_DEFICIENT
    for index in np.ndindex(a.shape[:-2]):
        left, right = a[index].astype(complex), b[index].astype(complex)
        x = np.linalg.lstsq(left, right, rcond=stack.rtol)[0]
        residual_norm = np.linalg.norm(right - left @ x, axis=0)
        # Wedin's bound: the condition number is squared only on the residual.
        size = np.linalg.norm(x) + stack.cond * np.linalg.norm(residual_norm) / stack.unit
        alone = map(backend.to_numpy, backend.call(lsq.lstsq, a[index], b[index], **options))
        for found, rss, *counts in [each[index] for each in batch], alone:
            assert counts == [stack.rank, status]
            assert_small(backend, found - x, stack, stack.cond * size)
            assert_small(
                backend, np.sqrt(rss) - residual_norm, stack, stack.cond * np.linalg.norm(right)
            )


@given(data=st.data())
def test_gram_schmidt_is_orthonormal_at_any_condition(backend, data):
    stack = data.draw(stacks(backend))
    a = stack.make()
    q, r = map(backend.to_numpy, backend.call(lsq.gram_schmidt, a))
    assert_small(backend, adjoint(q) @ q - np.eye(q.shape[-1]), stack, 1)
    assert_small(backend, q @ r - a, stack, stack.unit)
    np.testing.assert_array_equal(r, np.triu(r))
    diagonal = np.diagonal(r, axis1=-2, axis2=-1)
    np.testing.assert_array_equal(diagonal, np.abs(diagonal))


@pytest.mark.only("numpy")
def test_a_split_stack_equals_a_loop(backend):
    a, b = right_sides((20_011, 24, 5)), right_sides((20_011, 24, 1))[::-1]
    a[::7, :, 4] = a[::7, :, 0]  # these take the slower solver, within each tile
    chosen = np.arange(0, len(a), 690)
    inverse = np.linalg.pinv(a[chosen], rtol=1e-10)
    cond = np.max(np.linalg.matrix_norm(a[chosen], ord=2) * np.linalg.matrix_norm(inverse, ord=2))
    backend.assert_close(lsq.pinv(a)[chosen], inverse, cond=cond)
    backend.assert_close(lsq.lstsq(a, b).x[chosen], inverse @ b[chosen], cond=cond**2)
