"""A lazy call uses its callables, and all that they read, as they were at the call."""

import dataclasses
import functools
import importlib
import pickle
import sys
import threading
import types
from typing import NamedTuple

import numpy as np
import pytest

import lsq_xp as lsq
from tests.support.problems import right_sides

X = np.linspace(0, 2, 20)
Y = 3 * np.exp(-X) + 0.05 * right_sides((4, 20))
RATE = 1.0
LOCK = threading.Lock()


def lazy(array=Y):
    return importlib.import_module("dask.array").from_array(array, (2, -1))


def amplitudes(rate):
    return np.linalg.lstsq(np.exp(-rate * X)[:, None], Y.T)[0].T


def of_a_global(x, a=1.0):
    return a * np.exp(-RATE * x)


def under_a_lock(x, a=1.0):
    with LOCK:
        return of_a_global(x, a)


def set_global(rate):
    globals()["RATE"] = rate


# Each gives a model, and what changes the rate that it reads.


def closure():
    rate = 1.0

    def change(new):
        nonlocal rate
        rate = new

    return lambda x, a=1.0: a * np.exp(-rate * x), change


def default():
    def model(x, a=1.0, *, rate=np.ones(1)):  # noqa: B008 (it is meant to be written to)
        return a * np.exp(-rate * x)

    return model, model.__kwdefaults__["rate"].fill


def partial():
    rate = np.ones(1)
    return functools.partial(lambda x, a=1.0, *, k: a * np.exp(-k * x), k=rate), rate.fill


def container():
    settings = {"rates": [1.0]}
    change = functools.partial(settings["rates"].__setitem__, 0)
    return lambda x, a=1.0: a * np.exp(-settings["rates"][0] * x), change


class Decay:
    rate = 1.0

    def __call__(self, x, a=1.0):
        return a * np.exp(-self.rate * x)


class Halved(Decay):
    __slots__ = ("half", "lock")

    def __init__(self):
        self.half, self.lock = 0.5, threading.Lock()

    @property
    def rate(self):
        return 2 * self.half

    def __call__(self, x, a=1.0):
        assert isinstance(self, Decay)
        return super().__call__(x, a)

    def __reduce__(self):
        raise TypeError("this class cannot be pickled")

    def __del__(self):
        self.lock.acquire(blocking=False)


class Settings(NamedTuple):
    rate: np.ndarray


@dataclasses.dataclass(frozen=True)
class Record:
    settings: Settings

    def curve(self, x, a=1.0):
        assert dataclasses.fields(self)
        return a * np.exp(-self.settings.rate * x)


def instance():
    return (model := Decay()), functools.partial(setattr, model, "rate")


def subclass():
    return (model := Halved()), lambda rate: setattr(model, "half", rate / 2)


def method():
    return Record(Settings(rate := np.ones(1))).curve, rate.fill


def module():
    settings = sys.modules[__name__]
    return lambda x, a=1.0: a * np.exp(-settings.RATE * x), set_global


def vectorised():
    model, change = closure()
    each = np.vectorize(model, otypes=[float])
    each(X, 1.0)
    return lambda x, a=1.0: each(x, a), change


def interpolated():
    spline = importlib.import_module("scipy.interpolate").interp1d([0, 1], [0.0, 1.0])
    return lambda x, a=1.0: a * np.exp(-spline(1) * x), spline.y.fill


def namespace():
    settings = types.SimpleNamespace(rate=1.0, lock=LOCK)
    change = functools.partial(setattr, settings, "rate")
    return lambda x, a=1.0: a * np.exp(-settings.rate * x), change


MODELS = {
    **{f.__name__: f for f in (closure, default, partial, container, instance, subclass, method)},
    **{f.__name__: f for f in (module, vectorised, interpolated, namespace)},
    "global": lambda: (of_a_global, set_global),
    "global of a helper": lambda: (under_a_lock, set_global),
    "class attribute": lambda: (Decay(), functools.partial(setattr, Decay, "rate")),
}
CALLS = {
    "model": lambda model: lsq.curve_fit(model, X, lazy(), [1.0]),
    "term": lambda model: lsq.fit(X, lazy(), lsq.Functions(model)),
}


@pytest.fixture(autouse=True)
def _restore():
    yield
    set_global(1.0)
    Decay.rate = 1.0


def fits_at(rates, call, model, change):
    fits = []
    for rate in rates:
        change(rate)
        fits.append(call(model))
    change(9.0)
    return fits


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("kind", MODELS)
def test_a_loop_of_calls_keeps_each_value(kind, call):
    first, second, again = fits_at((1.0, 2.0, 1.0), CALLS[call], *MODELS[kind]())
    assert first.coef.name == again.coef.name != second.coef.name
    *found, curve = importlib.import_module("dask").compute(first.coef, second.coef, second(X))
    np.testing.assert_allclose(found, [amplitudes(1), amplitudes(2)], rtol=1e-6)
    np.testing.assert_allclose(curve, amplitudes(2) * np.exp(-2 * X), rtol=1e-6)


def test_jac_columns_and_guess_are_kept_too():
    rate, start = 1.0, 1.0

    def squared(x, root):
        return root**2 * np.exp(-x)

    def calls(y):
        return (
            lsq.curve_fit(Decay(), X, y, [1], jac=lambda x, a: [np.exp(-rate * x)]).stderr,
            lsq.fit_separable(lambda x, k: [np.exp(-rate * k * x)], X, y, [1]).coef,
            lsq.curve_fit(squared, X, y).coef,
        )

    squared.guess = lambda x, y: [start]
    expected, found = calls(Y), calls(lazy())
    rate, start = 2.0, -1.0
    for actual, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(actual.compute(), wanted, rtol=1e-6)


def test_a_fit_or_a_basis_in_memory_is_kept_for_a_lazy_x():
    model, change = closure()
    x, basis = lazy(np.tile(X, (4, 1))), lsq.Functions(model)
    curves = lsq.curve_fit(model, X, Y)(x), basis.evaluate(amplitudes(1), x)
    change(2.0)
    for curve in curves:
        np.testing.assert_allclose(curve.compute(), amplitudes(1) * np.exp(-X), rtol=1e-6)


@pytest.mark.parametrize("kind", ["closure", "global of a helper", "method", "module"])
def test_the_value_travels_with_a_pickle(kind):
    (fit,) = fits_at([2.0], CALLS["model"], *MODELS[kind]())
    coef = pickle.loads(pickle.dumps(fit.coef))
    np.testing.assert_allclose(coef.compute(), amplitudes(2), rtol=1e-6)


@functools.singledispatch
def dispatched(x):
    return np.exp(-x)


def evaluated(x):
    return eval("np.exp(-x)")


@pytest.mark.parametrize("term", [dispatched, evaluated])
def test_a_function_that_pickles_only_by_name_still_travels(term):
    coef = lsq.fit(X, lazy(), lsq.Functions(term)).coef
    np.testing.assert_allclose(pickle.loads(pickle.dumps(coef)).compute(), amplitudes(1))


def test_names_survive():
    assert lsq.curve_fit(Decay(), X, lazy()).names == ("a",)
    assert lsq.fit(X, lazy(), lsq.Functions(of_a_global, np.cos)).names == ("of_a_global", "cos")


def test_the_accessor_keeps_the_value(xr):
    array = xr.DataArray(lazy(), {"t": X}, ("signal", "t"))
    (fit,) = fits_at([2.0], lambda model: array.lsq.curve_fit("t", model), *closure())
    np.testing.assert_allclose(fit.coef, amplitudes(2), rtol=1e-6)


def decay(x, a, k):
    return a * np.exp(-k * x)


def test_other_options_are_read_at_the_call():
    fixed, pair = {"k"}, np.array([0.0, 9.0])
    fits = [
        lsq.curve_fit(decay, X, lazy(), [1, 2], fixed=held, bounds={"a": pair})
        for held in (fixed, iter(fixed))
    ]
    fixed.clear()
    pair[1] = 1.5
    for fit in fits:
        np.testing.assert_allclose(fit.coef[:, :1].compute(), amplitudes(2), rtol=1e-6)


def test_starts_and_bounds_in_other_forms_equal_those_in_memory():
    start = importlib.import_module("lmfit").Parameters()
    start.add_many(("k", 2.0, False), ("a", 1.0, True, 0.0, 3.5))
    own = np.stack([np.zeros((4, 2)), np.linspace([2, 5], [4, 5], 4)])
    for options in (
        {"p0": start},
        {"p0": importlib.import_module("pandas").Series({"k": 2.0, "a": 1.0}), "fixed": ["k"]},
        {"p0": [1, 1], "bounds": np.array([[0, 0], [2.5, 5]])},
        {"p0": [1, 1], "bounds": own},
    ):
        found, wanted = (lsq.curve_fit(decay, X, y, **options).coef for y in (lazy(), Y))
        np.testing.assert_allclose(found.compute(), wanted, rtol=1e-6)
