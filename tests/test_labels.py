"""Labels are used or their contradiction is reported, and so is an argument of another meaning."""

import importlib

import numpy as np
import pandas as pd
import pytest

import lsq_xp as lsq
from tests.nonlinear.test_curve_fit import decay, decay_terms
from tests.support.problems import LINE, right_sides

M = 12
X = np.linspace(0, 3, M)
Y = 3 * np.exp(-X) + 0.05 * right_sides((M,))
TABLE = pd.DataFrame({"a": X, "b": np.cos(X), "y": Y, "s": 1 + X}, index=list("mnopqrstuvwx"))
DESIGN, SHUFFLED = TABLE[["a", "b"]], TABLE.sort_values("y")
COEF = np.linalg.lstsq(DESIGN, Y)[0]
COVARIANCE = 0.5 ** np.abs(np.subtract.outer(range(M), range(M)))
FUNCTIONS = {
    "fit": lambda x, y, **o: lsq.fit(x, y, LINE, **o).coef,
    "regress": lambda x, y, **o: lsq.regress(pd.DataFrame(x), y, **o).coef,
    "select_degree": lambda x, y, **o: lsq.select_degree(x, y, 1, **o).coef,
    "curve_fit": lambda x, y, **o: lsq.curve_fit(decay, x, y, [3, 1], **o).coef,
    "fit_separable": lambda x, y, **o: lsq.fit_separable(decay_terms, x, y, [1], **o).coef,
    "fit_exponential": lambda x, y, **o: lsq.fit_exponential(x, y, **o).coef,
    "periodogram": lambda x, y, **o: lsq.periodogram(x, y, 0.1, 1, 3, **o).power,
}


def lazy(array):
    da = pytest.importorskip("dask.array", reason="Dask is not installed")
    return da.from_array(array, 4)


# Rows to predict at

ROWS = {
    "Series": pd.Series({"b": 2, "a": 1}),
    "row of a table": pd.Series({"name": "first", "b": 2, "a": 1}),
    "dict": {"b": 2, "a": 1},
    "unlabelled Series": pd.Series([1, 2]),
}


@pytest.mark.parametrize("form", ROWS)
@pytest.mark.parametrize("place", [np.asarray, lazy])
def test_a_row_goes_by_its_labels(form, place):
    fit = lsq.regress(DESIGN, place(np.stack([Y, Y])))
    np.testing.assert_allclose(fit(ROWS[form]), [COEF @ [1, 2]] * 2)
    np.testing.assert_array_equal(np.asarray(fit.band(ROWS[form])), np.asarray(fit.band([1, 2])))


def test_the_columns_in_a_dict_broadcast(backend):
    def predict(y, a):
        return lsq.regress(DESIGN, y)({"b": 2, "a": a})

    backend.assert_close(backend.call(predict, Y, X), COEF[0] * X + 2 * COEF[1], cond=10)


def test_the_columns_in_a_dict_may_be_lazy():
    found = lsq.regress(DESIGN, Y)({"b": 2, "a": lazy(X)})
    np.testing.assert_allclose(found.compute(), COEF[0] * X + 2 * COEF[1])


def test_numbers_and_default_names_are_labels_too():
    xr = importlib.import_module("xarray")
    for design, row in (
        (DESIGN.set_axis([2020, 2021], axis=1), pd.Series({2021: 2, 2020: 1})),
        (DESIGN.to_numpy(), pd.Series({"x1": 2, "x0": 1})),
        (DESIGN.to_numpy(), pd.Series({"p": 1, "q": 2})),
        (DESIGN, xr.DataArray([2, 1], {"term": ["b", "a"]})),
    ):
        np.testing.assert_allclose(lsq.regress(design, Y)(row), COEF @ [1, 2])


@pytest.mark.parametrize("form", [dict, pd.Series])
@pytest.mark.parametrize("place", [np.asarray, lazy])
def test_a_missing_label_is_named(form, place):
    with pytest.raises(ValueError, match=r"'b' 0 times among \['a', 'c'\]"):
        lsq.regress(DESIGN, place(Y))(form({"a": 1, "c": 2}))


# Rows in another order


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("option", ["sigma", "weights", "where"])
def test_an_option_in_another_order_warns_and_goes_by_position(name, option):
    values = SHUFFLED.s < 3.5 if option == "where" else SHUFFLED.s
    with pytest.warns(lsq.FitWarning, match=f"{option} and .* different orders") as caught:
        found = FUNCTIONS[name](TABLE.a, TABLE.y, **{option: values})
    assert [w.filename for w in caught] == [__file__]
    np.testing.assert_array_equal(found, FUNCTIONS[name](X, Y, **{option: values.to_numpy()}))


WIDE = TABLE[["y", "s"]]
CONTRADICTIONS = {
    "design": lambda: lsq.regress(DESIGN, SHUFFLED.y),
    "lstsq": lambda: lsq.lstsq(DESIGN, SHUFFLED.y),
    "columns as signals": lambda: lsq.fit(SHUFFLED.a, WIDE, LINE, axis=0),
    "rows as signals": lambda: lsq.regress(SHUFFLED[["a"]], WIDE.T),
    "signals": lambda: lsq.fit(X, WIDE, LINE, axis=0, sigma=1 + WIDE[["s", "y"]] ** 2),
    "scale": lambda: lsq.fit(X, WIDE.T, LINE, loss="huber", scale=pd.Series({"s": 1, "y": 2})),
    "predictors": lambda: lsq.fit((TABLE.a, SHUFFLED.b), Y, lsq.Polynomial(0) * LINE),
    "list": lambda: lsq.fit(X, [TABLE.y, SHUFFLED.y], LINE),
    "DataArrays": lambda: lsq.fit(TABLE.a.to_xarray(), SHUFFLED.y.to_xarray(), LINE),
    "later rows": lambda: lsq.regress(DESIGN, Y)({"a": TABLE.a, "b": SHUFFLED.b}),
    "lazy": lambda: lsq.fit(TABLE.a, lazy(Y), LINE, sigma=SHUFFLED.s),
}


@pytest.mark.parametrize("name", CONTRADICTIONS)
def test_any_two_arguments_may_contradict_each_other(name):
    with pytest.warns(lsq.FitWarning, match="different orders") as caught:
        CONTRADICTIONS[name]()
    assert len(caught) == 1


DATES = pd.date_range("2020", periods=5)
PAIRS = pd.MultiIndex.from_product([["a", "b"], [0, 1]])


@pytest.mark.parametrize(
    ("first", "second", "warns"),
    [
        (range(4), [2, 0, 1, 3], True),
        (DATES[:4], DATES[3::-1].as_unit("s"), True),
        (PAIRS, PAIRS[::-1], True),
        (list("aabb"), list("abab"), True),
        (DATES.delete(1), DATES.delete(3), True),  # each has dropped its own gaps
        (DATES[1:], DATES[:-1], False),  # a lag
        (list("aabb"), list("abbc"), False),
        (range(4), [0, 2, 3, 7], False),  # one was filtered, and the other made afresh
        (range(4), DATES[:4], False),
        (PAIRS, DATES[:4], False),
        (DATES[:4].tz_localize("UTC"), DATES[:4], False),
        (list("abcd"), pd.CategoricalIndex(list("abcd")), False),
    ],
)
def test_which_indexes_contradict_each_other(first, second, warns, recwarn):
    lsq.fit(pd.Series(X[:4], first), pd.Series(Y[:4], second), LINE)
    assert [w.category for w in recwarn] == [lsq.FitWarning] * warns


# Columns that are not what they seem


@pytest.mark.parametrize("place", [np.asarray, lazy])
def test_numbered_categories_warn_and_keep_one_slope(place):
    design = DESIGN.assign(b=pd.Categorical([1, 2, 3] * 4))
    with pytest.warns(lsq.FitWarning, match="'b' of design is categorical"):
        fit = lsq.regress(design, place(Y))
    np.testing.assert_allclose(fit.coef, np.linalg.lstsq(design.astype(float), Y)[0])
    lsq.regress(DESIGN.assign(b=pd.Categorical([0, 1] * 6)), place(Y))


def test_a_constant_column_under_ridge_warns_and_is_shrunk(backend):
    design = np.stack([X, np.ones(M)], axis=1)
    design[0, 0] = np.nan
    with pytest.warns(lsq.FitWarning, match="'x1' of design is constant"):
        coef = backend.call(lambda y: lsq.regress(design, y, penalty=lsq.Ridge(2)).coef, Y)
    a = design[1:]
    backend.assert_close(coef, np.linalg.solve(a.T @ a + 2 * np.eye(2), a.T @ Y[1:]), cond=100)


@pytest.mark.eager
def test_a_constant_column_is_found_in_any_library(backend):
    with pytest.warns(lsq.FitWarning, match="'x0' of design is constant"):
        backend.call(lsq.regress, np.vander(X, 2, True), Y, penalty=lsq.Ridge(2))


def test_a_constant_column_is_sound_where_it_is_spared_or_alone():
    design = np.vander(np.arange(M), 2)
    for penalty in None, lsq.Ridge(0), lsq.Ridge(1, [[1, 0]]):
        lsq.regress(design, Y, penalty=penalty)
    lsq.regress(design, Y, penalty=lsq.Ridge(1), intercept=True)
    lsq.regress(design[:, 1:], Y, penalty=lsq.Ridge(1))
    lsq.regress(lazy(design + [0, 1] * design[:, :1] ** 2), lazy(Y), penalty=lsq.Ridge(1))


# A covariance as sigma


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_covariance_as_sigma_warns_in_every_function(name):
    with pytest.warns(lsq.FitWarning, match="sigma looks like a covariance matrix"):
        assert len(FUNCTIONS[name](X, Y, sigma=0.5 + COVARIANCE)) == M


def test_a_matrix_as_weights_warns_and_stays_a_batch(backend):
    with pytest.warns(lsq.FitWarning, match="weights looks like a weight matrix"):
        fit = backend.fit(X, Y, LINE, weights=COVARIANCE)
    expected = [np.polynomial.polynomial.polyfit(X, Y, 1, w=row**0.5) for row in COVARIANCE]
    backend.assert_close(fit.coef, np.array(expected), cond=1000)


@pytest.mark.parametrize(("of_y", "of_sigma"), [(lazy, np.asarray), (np.asarray, lazy)])
def test_a_covariance_warns_in_a_lazy_call(of_y, of_sigma):
    with pytest.warns(lsq.FitWarning, match="covariance matrix") as caught:
        lsq.fit(X, of_y(Y), LINE, sigma=of_sigma(COVARIANCE))
    assert len(caught) == 1


@pytest.mark.parametrize("place", [np.asarray, lazy])
def test_a_square_batch_is_sound(place):
    lsq.fit(X, place(np.tile(Y, (M, 1))), LINE, sigma=COVARIANCE)
    lsq.fit(X, place(Y), LINE, sigma=COVARIANCE * (1 + X))


# Elsewhere


@pytest.mark.eager
def test_a_constant_function_under_ridge_warns(backend):
    ones, ridge = lsq.Functions(lambda x: 1), lsq.Ridge(2)
    with pytest.warns(lsq.FitWarning, match="'f0' of Functions is constant"):
        backend.fit(X, Y, lsq.Functions(lambda x: 1, lambda x: x), penalty=ridge)
    backend.fit(X, Y, ones, penalty=ridge)
    backend.fit(X, Y, LINE + ones, penalty=ridge)


def test_the_accessor_heeds_the_labels_of_pandas():
    importlib.import_module("lsq_xp.xarray")
    y = TABLE.y.to_xarray()
    fit = y.lsq.regress("index", DESIGN, sigma=0 * TABLE.s + 1)
    for row in ROWS.values():
        np.testing.assert_allclose(fit.lsq.predict(row), COEF @ [1, 2])
    with pytest.warns(lsq.FitWarning, match="design and y .* different orders"):
        y.lsq.regress("index", SHUFFLED[["a", "b"]])
    with pytest.warns(lsq.FitWarning, match="sigma and y .* different orders"):
        y.lsq.fit("index", LINE, x=X, sigma=SHUFFLED.s)
