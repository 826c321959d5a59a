"""Containers and stored results that hold the arrays of other libraries."""

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.problems import LINE
from tests.support.processes import run_python

K = np.arange(32.0)

WITHOUT_X64 = """
import jax.numpy as jnp, numpy as np, xarray as xr
import lsq_xp as lsq, lsq_xp.xarray

k = np.arange(32.0)
x, y = 1.7e9 + k, jnp.cos(k / 10)
result = xr.DataArray(y, {"x": x}).lsq.fit("x", lsq.Chebyshev(6))
curve = result.lsq.predict(x)
assert type(curve.data) is type(y) and curve.dtype == "float32"
print(abs(curve.data - y).max(), abs(result.as_numpy().lsq.predict(x).data - y).max())
"""


@pytest.mark.only("jax-jit")
def test_predict_keeps_the_digits_of_x_without_float64(backend, tmp_path):
    errors = list(map(float, run_python("-c", WITHOUT_X64, cwd=tmp_path).split()))
    np.testing.assert_array_less(errors, [1e-4] * 2)  # the error of a series of degree 6


@pytest.mark.only("numpy", "jax-jit", "cupy", "strict-device1")
def test_predict_stays_in_the_library(backend):
    import xarray as xr

    import lsq_xp.xarray  # noqa: F401 (it adds the accessor)

    y = np.stack([1 + 2 * K, np.cos(K / 10)])
    data = xr.DataArray(backend.asarray(y), {"x": K}, ("signal", "x"))
    basis = LINE + lsq.Fourier(1, 20 * np.pi)
    with backend.current():
        curves = data.lsq.fit("x", basis).lsq.predict(K)
    backend.assert_close(curves.data, y, cond=100)
    backend.assert_close(lsq.fit(K, data, basis)(K), y, cond=100)


@pytest.mark.only("torch")
@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_a_masked_tensor_has_gaps(backend):
    y, valid = backend.asarray(np.where(K < 30, 1 + 2 * K, 100)), backend.asarray(K < 30)
    fit = lsq.fit(K, backend.torch.masked.masked_tensor(y, valid), LINE)
    backend.assert_close(fit.coef, [1.0, 2.0], cond=10)


@pytest.mark.only("numpy", "jax-jit", "cupy", "strict-device1")
def test_a_spline_surface_and_its_p_values_stay_in_the_library(backend):
    import xarray as xr
    from scipy import stats

    import lsq_xp.xarray  # noqa: F401 (it adds the accessor)

    image = np.outer(np.abs(K[:9] - 3), 1 + K[:4])
    data = xr.DataArray(backend.asarray(image), {"y": K[:9], "x": K[:4]}, ("y", "x"))
    with backend.current():
        basis = lsq.BSpline([0, 3, 8], degree=1) * LINE
        result = data.lsq.fit(["y", "x"], basis, absolute_sigma=True)
        curves, p = result.lsq.predict((K[:9], K[:4])), result.lsq.pvalues
    backend.assert_close(curves.data, image, cond=100)
    t = backend.to_numpy(result["coef"].data) / backend.to_numpy(result["stderr"].data)
    backend.assert_close(p.data, 2 * stats.norm.sf(abs(t)), cond=100)
