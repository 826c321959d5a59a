"""Rivals that solve a stack of systems: `a` is (count, m, n) and `b` is (count, m, 1)."""

import numpy as np

from benchmarks.libraries import JAX_JIT, TORCH
from benchmarks.records import Answer, Array, Contender, Role


def _torch_gels(a: Array, b: Array) -> Answer:
    import torch

    return {"coef": torch.linalg.lstsq(a, b, driver="gels").solution[..., 0]}


def _jax_lstsq(a: Array, b: Array) -> Answer:
    import jax

    return {"coef": jax.vmap(jax.numpy.linalg.lstsq)(a, b[..., 0])[0]}


def _lineax_qr(a: Array, b: Array) -> Answer:
    import jax
    import lineax

    def solve(matrix: Array, vector: Array) -> Array:
        operator = lineax.MatrixLinearOperator(matrix)
        return lineax.linear_solve(operator, vector, lineax.QR(), throw=False).value

    return {"coef": jax.vmap(solve)(a, b[..., 0])}


def _scipy_gelsy(a: Array, b: Array) -> Answer:
    from scipy.linalg import lstsq

    return {"coef": lstsq(a, b, lapack_driver="gelsy", check_finite=False)[0][..., 0]}


def _normal_equations(a: Array, b: Array) -> Answer:
    return {"coef": np.linalg.solve(a.mT @ a, a.mT @ b)[..., 0]}


TORCH_GELS = Contender("torch.linalg.lstsq, gels", _torch_gels, TORCH)
JAX_LSTSQ = Contender("jnp.linalg.lstsq, vmapped", _jax_lstsq, JAX_JIT)
LINEAX_QR = Contender("lineax QR, vmapped", _lineax_qr, JAX_JIT, requires=("lineax",))
# Earlier releases loop over the stack in Python.
SCIPY_GELSY = Contender("scipy.linalg.lstsq, stacked", _scipy_gelsy, requires=("scipy>=1.18",))
NORMAL_EQUATIONS = Contender("stacked normal equations", _normal_equations, role=Role.CONTEXT)
