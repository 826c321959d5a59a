"""Masks, missing values and odd containers, wherever an array may stand."""

import collections
import decimal
import importlib
import itertools

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.checks import refused
from tests.support.problems import LINE

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed:RuntimeWarning")

X = np.arange(6.0)
Y = 1 + 2 * X
LAST = X == 5
NAMES = itertools.count()


def library(name):
    # Imported late, since only the NumPy suite has these.
    return importlib.import_module(name)


def astropy_masked(values):
    return library("astropy.utils.masked").Masked(values, mask=LAST)


def netcdf_variable(values):
    dataset = library("netCDF4").Dataset(f"{next(NAMES)}", "w", diskless=True)
    dataset.createDimension("x", 6)
    variable = dataset.createVariable("v", "f8", "x", fill_value=values[-1])
    variable[:] = values
    return variable


class Sliceable:
    """Like SciPy's netCDF variables, it can only be indexed."""

    shape = (6,)

    def __init__(self, values):
        self.values = values

    def __getitem__(self, index):
        return np.ma.array(self.values, mask=LAST)[index]


MASKED = {
    "astropy": astropy_masked,
    "astropy quantity": lambda v: astropy_masked(v * library("astropy.units").one),
    "astropy column": lambda v: library("astropy.table").MaskedColumn(v, mask=LAST),
    "NDData": lambda v: library("astropy.nddata").NDData(v, mask=LAST),
    "pint": lambda v: library("pint").Quantity(np.ma.array(v, mask=LAST), ""),
    "netCDF": netcdf_variable,
    "sliceable": Sliceable,
    "list of scalars": lambda v: list(np.ma.array(v, mask=LAST)),
    "list of astropy scalars": lambda v: list(astropy_masked(v)),
    "deque": lambda v: collections.deque(np.ma.array(v, mask=LAST)),
    "objects": lambda v: np.ma.array([*v[:-1], "n/a"], mask=LAST, dtype=object),
    "NA in a list": lambda v: [*v[:-1], library("pandas").NA],
    "NA among objects": lambda v: np.array([*v[:-1], library("pandas").NA], object),
    "object column": lambda v: library("pandas").Series([*v[:-1], None], dtype=object),
    "nullable": lambda v: library("pandas").array([*v[:-1].astype(int), None], "Int64"),
    "sparse": lambda v: library("pandas").Series([*v[:-1], np.nan], dtype="Sparse[float]"),
    "categorical": lambda v: library("pandas").Categorical([*v[:-1], None]),
}
each_container = pytest.mark.parametrize("masked", MASKED.values(), ids=MASKED)


def wild(values):
    return np.where(LAST, 100, values)


@each_container
@pytest.mark.parametrize("argument", ["x", "y", "sigma", "weights"])
def test_a_masked_element_is_a_gap(masked, argument):
    given = {"x": X, "y": wild(Y)}
    given[argument] = masked(wild(given.get(argument, np.ones(6))))
    fit = lsq.fit(basis=LINE, **given)
    np.testing.assert_allclose(fit.coef, [1, 2])
    assert fit.dof == 3


@each_container
def test_masks_survive_nesting(masked):
    fit = lsq.fit(X, [[masked(wild(Y)), Y], (2 * Y, masked(wild(Y)))], LINE)
    np.testing.assert_allclose(fit.coef, [[[1, 2], [1, 2]], [[2, 4], [1, 2]]])
    np.testing.assert_array_equal(fit.dof, [[3, 4], [4, 3]])


@each_container
def test_masks_reach_every_function(masked):
    def y():
        return masked(wild(Y))

    np.testing.assert_allclose(
        lsq.curve_fit(lambda x, a, b: a + b * x, X, y(), [0, 1]).coef, [1, 2]
    )
    assert lsq.select_degree(X, y(), 2).degree == 1
    power = lsq.periodogram(X, y(), 0.05, 0.3, 4).power
    np.testing.assert_allclose(power, lsq.periodogram(X[:5], Y[:5], 0.05, 0.3, 4).power)
    assert lsq.lstsq(np.c_[X], y()).status == lsq.Status.NONFINITE
    assert np.isnan(lsq.fft.fft(y())).all()
    np.testing.assert_allclose(lsq.fit(X, Y, LINE)(masked(wild(X))), np.where(LAST, np.nan, Y))
    waves = lsq.fit(X, np.ones((6, 1)) * Y, lsq.Fourier(1, masked(wild(X + 7))))
    np.testing.assert_array_equal(waves.ok, ~LAST)


def test_masks_reach_lazy_calls():
    y = library("dask.array").from_array(np.stack([wild(Y)] * 2), chunks=(1, 6))
    fit = lsq.fit(X, y, LINE, sigma=[astropy_masked(np.ones(6))] * 2)
    np.testing.assert_allclose(fit.coef.compute(), [[1, 2]] * 2)


def test_missing_where_is_not_used():
    pd = library("pandas")
    flags = [True] * 5 + [pd.NA]
    for where in flags, pd.array(flags, "boolean"), astropy_masked(np.ones(6, bool)):
        np.testing.assert_allclose(lsq.fit(X, wild(Y), LINE, where=where).coef, [1, 2])


def test_ordinary_columns():
    pd = library("pandas")
    whole = Y.astype(int)
    frame = pd.DataFrame(
        {
            "sparse": pd.arrays.SparseArray(whole, fill_value=3),
            "nullable": pd.array(whole, "UInt8"),
            "objects": pd.Series(list(map(decimal.Decimal, Y)), dtype=object),
        }
    )
    np.testing.assert_allclose(lsq.fit(range(6), frame, LINE, axis=0).coef, [[1, 2]] * 3)
    np.testing.assert_allclose(lsq.fit(X, frame["sparse"], LINE).coef, [1, 2])


UNREADABLE = {
    "a dict": lambda: dict(enumerate(Y)),
    "a set": lambda: set(Y),
    "a generator": lambda: (v for v in Y),
    "text among numbers": lambda: [*Y[:-1], "7"],
    "dates among numbers": lambda: [*Y[:-1], np.datetime64("2020")],
    "a huge integer": lambda: [10**400] * 6,
    "ragged": lambda: [Y, Y[:2]],
    "a record array": lambda: np.zeros(6, "f8,f8"),
    "a sparse matrix": lambda: library("scipy.sparse").csr_array(np.c_[Y].T),
    "a table": lambda: library("astropy.table").Table({"a": Y}),
    "a Dataset": lambda: library("xarray").Dataset({"a": ("x", Y)}),
    "a MultiIndex": lambda: library("pandas").MultiIndex.from_arrays([X, Y]),
    "intervals": lambda: library("pandas").interval_range(0, 6),
    "a unit": lambda: library("astropy.units").m,
}


@pytest.mark.parametrize("make", UNREADABLE.values(), ids=UNREADABLE)
@pytest.mark.parametrize("argument", ["x", "y", "sigma", "where"])
def test_what_cannot_be_read_is_refused_by_name(make, argument):
    with refused(argument):
        lsq.fit(basis=LINE, **{"x": X, "y": Y} | {argument: make()})


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("argument", ["sigma", "weights", "where"])
def test_a_column_that_makes_a_batch_warns(argument, lazy):
    y = library("dask.array").from_array(Y) if lazy else Y
    column = np.ones((6, 1), bool if argument == "where" else float)
    with pytest.warns(lsq.FitWarning, match=f"{argument} is a column.*flatten") as caught:
        fit = lsq.fit(X, y, LINE, **{argument: column})
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(fit.coef, [[1, 2]] * 6)


def test_columns_for_x_and_y_warn():
    with pytest.warns(lsq.FitWarning, match="flatten x and y"):
        lsq.fit(np.c_[X], np.c_[Y], LINE)


def test_sound_columns_do_not_warn():
    assert lsq.fit(X, np.ones((6, 1)) * Y, LINE, sigma=np.c_[Y]).ok.all()
    assert lsq.fit(X, Y, LINE, sigma=np.ones((3, 1))).ok.all()
    assert lsq.fit(np.c_[X], np.c_[Y], LINE, axis=0, sigma=np.c_[Y]).ok.all()


def test_a_lazy_call_keeps_its_arguments_as_they_were():
    y = library("dask.array").from_array(np.stack([Y, Y]), chunks=(1, 6))
    x, listed, sigma, p0 = X.copy(), list(X), np.ones((2, 6)), np.array([0.0, 2])
    fits = [
        lsq.fit(x, y, LINE, sigma=sigma),
        lsq.fit(listed, y, LINE),
        lsq.curve_fit(lambda x, a, b: a + b * x, x, y, p0, fixed=(fixed := [1])),
    ]
    curve = fits[0](x)
    x *= 2
    listed[0], sigma[:], p0[1], fixed[0] = 9, -1, 5, 0
    for fit in fits:
        np.testing.assert_allclose(fit.coef.compute(), [[1, 2]] * 2)
    np.testing.assert_allclose(curve.compute(), [Y, Y])
