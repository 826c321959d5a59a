"""What describes the data's numbers must not mask or scale the coefficients in a file."""

import numpy as np
import pytest

from tests.ecosystem.test_xarray import pytestmark  # noqa: F401
from tests.support.problems import LINE

T, LATER = np.arange(4.0), np.array([0.0, 100])
ATTRIBUTES = {
    "range": {"valid_range": np.array([200.0, 320]), "valid_min": 200.0, "units": "K"},
    "packed": {"scale_factor": 0.01, "add_offset": 273.0},
    "missing": {"_FillValue": np.int16(2), "missing_value": np.int16(2), "_Unsigned": "true"},
    "dates": {"units": "days since 2000-01-01", "calendar": "noleap"},
    "coordinates": {"coordinates": "t", "least_significant_digit": -1},
}


def line(xr, attrs):
    """Its coefficients are 300 and 2."""
    array = xr.DataArray(300 + 2 * T, {"t": T}, name="air", attrs=attrs | {"source": "buoy"})
    array.encoding = {"dtype": "int8", "scale_factor": 7.0, "_FillValue": 0}
    return array


@pytest.mark.parametrize("case", ATTRIBUTES)
def test_saved_coefficients_are_readable(xr, tmp_path, case):
    import netCDF4

    array = line(xr, ATTRIBUTES[case])
    for name, data in ("air_coef", array.to_dataset()), ("coef", array):
        result, path = data.lsq.fit("t", LINE), tmp_path / name
        result.to_netcdf(path)
        with netCDF4.Dataset(path) as file:
            np.testing.assert_allclose(file[name][:].filled(np.nan), [300, 2])
        np.testing.assert_allclose(xr.load_dataset(path, engine="netcdf4")[name], [300, 2])


def test_the_curves_of_a_saved_dataset_get_back_what_holds_for_them(xr, tmp_path):
    import netCDF4

    attrs = ATTRIBUTES["range"] | ATTRIBUTES["missing"] | {"scale_factor": 0.5}
    line(xr, attrs).to_dataset().lsq.fit("t", LINE).to_zarr(tmp_path / "fit")
    opened = xr.open_zarr(tmp_path / "fit")
    np.testing.assert_allclose(opened["air_coef"], [300, 2])
    assert "units" not in opened["air_coef"].attrs
    curves = opened.lsq.predict(LATER)
    assert curves["air"].attrs == {"units": "K", "scale_factor": 0.5, "source": "buoy"}
    curves.to_netcdf(tmp_path / "curves.nc")
    with netCDF4.Dataset(tmp_path / "curves.nc") as file:
        np.testing.assert_allclose(file["air"][:].filled(np.nan), 0.5 * (300 + 2 * LATER))
