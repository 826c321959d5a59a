"""The fitting functions behind one interface, each with the error that rounding allows it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebvander

import lsq_xp as lsq
from tests.properties.draws import recipes
from tests.support import reference
from tests.support.backends import ROUNDINGS
from tests.support.nist import exp

PERIOD = 3.0
FAMILIES = ("Chebyshev", "Polynomial", "Legendre", "Orthogonal", "Fourier", "sum", "Functions")
RESTRICTIONS = ("smoother", "ridge", "bounds", "constraints", "all", "quantile", "clip")
# The documented default of `tol`.
TOL = {"float64": 2e-12, "float32": 6e-6}
# By design, the rss of a signal of more than 64 points may come from a subtraction that keeps
# only ten digits.
RSS_ERROR, FEW_POINTS = 1e-10, 64


class Outcome(NamedTuple):
    """A row for each signal, in the units and on the points of the signals as first drawn."""

    status: np.ndarray
    counts: np.ndarray  # must agree exactly
    values: np.ndarray  # must agree to the job's `bound`


def rows(backend, array, signals):
    array = backend.to_numpy(array)
    assert array.shape[: len(signals.batch)] == signals.batch
    return array.reshape(len(signals.y), -1)


def weighted_curve(backend, fit, signals, drawn):
    curve = backend.to_numpy(backend.call(fit, drawn.laid_out(drawn.x, signals.x_unit)))
    assert curve.dtype == signals.y.dtype
    curve = np.moveaxis(curve, signals.axis, -1).reshape(drawn.y.shape)
    return drawn.root_weights * curve / signals.y_unit


def condition(design, signals):
    return np.linalg.cond(signals.root_weights[..., None] * design)


class Job:
    noises = (0.1, 0.0, 1e-5, 1e-2, 100.0)

    def outcome(self, backend, signals, drawn):
        fit = self.call(backend, signals)
        unit = signals.y_unit / signals.sigma_unit
        residual_norm = np.sqrt(rows(backend, fit.rss, signals).astype(float)) / unit
        values = np.hstack([weighted_curve(backend, fit, signals, drawn), residual_norm])
        return Outcome(rows(backend, fit.status, signals), rows(backend, fit.dof, signals), values)

    def doubt(self, signals):
        """The relative error that rounding allows each signal."""
        return ROUNDINGS * signals.eps * condition(self.design(signals), signals)

    def bound(self, signals):
        # The error of a projection grows with the condition number, not with its square.
        return (self.doubt(signals) * signals.size)[:, None]

    def subtraction_error(self, signals, values):
        """What finding the rss as ‖y‖² less the part explained may add to `bound`."""
        return 0


@dataclass(frozen=True)
class Linear(Job):
    family: str
    degree: int
    loss: str = "l2"
    method: str = "auto"
    refine: bool = False

    @property
    def fewest(self):
        # Where a curve can pass through half of the points, Huber's scale is zero.
        terms = self.terms(np.linspace(-1, 1, 2)).shape[-1]
        return 3 * terms + 3 if self.loss == "huber" else terms + 1

    @property
    def harmonics(self):
        return self.degree // 3 + 1

    def basis(self, unit):
        if self.family == "Functions":
            return lsq.Functions(lambda x: 1, lambda x: x, lambda x: x * abs(x))
        waves = lsq.Fourier(self.harmonics, PERIOD * unit)
        others = {"Fourier": waves, "sum": lsq.Polynomial(1) + waves}
        return others.get(self.family) or getattr(lsq, self.family)(self.degree)

    def terms(self, x):
        """Columns of about unit size that span the basis."""
        if self.family == "Functions":
            return np.stack([np.ones_like(x), x, x * abs(x)], axis=-1)
        waves = reference.fourier(x, self.harmonics, PERIOD)
        if self.family in ("Fourier", "sum"):
            return np.concatenate([waves, x[..., None]], -1) if self.family == "sum" else waves
        return chebvander(reference.mapped(x, (x.min(-1), x.max(-1))), self.degree)

    def design(self, signals):
        return self.terms(signals.x.astype(float))

    def curves(self, x, rng, count):
        terms = self.terms(x)
        return reference.curve(terms, rng.standard_normal((count, terms.shape[-1])))

    def call(self, backend, signals):
        x, y, options = signals.samples()
        options |= {"loss": self.loss, "method": self.method, "refine": self.refine}
        return backend.fit(x, y, self.basis(signals.x_unit), **options)

    def doubt(self, signals):
        cond = condition(self.design(signals), signals)
        return ROUNDINGS * signals.eps * cond ** (2 if self.method == "normal" else 1)

    def subtraction_error(self, signals, values):
        if self.loss != "l2" or self.refine or self.method not in ("auto", "normal"):
            return 0
        norm, error = values[:, -1], np.zeros(values.shape)
        in_rss = np.minimum(RSS_ERROR * norm**2, ROUNDINGS * signals.eps * signals.size**2)
        long = np.count_nonzero(signals.root_weights, axis=-1) > FEW_POINTS
        np.divide(in_rss, 2 * norm, out=error[:, -1], where=long & (norm > 0))
        return error

    def outcome(self, backend, signals, drawn):
        if self.loss != "l1":
            return super().outcome(backend, signals, drawn)
        # The optimum need not be unique, but its cost is: as reported, and as the curve has it.
        fit = self.call(backend, signals)
        cost = rows(backend, fit.cost, signals) / (signals.y_unit / signals.sigma_unit)
        y = drawn.root_weights * np.nan_to_num(drawn.y)
        reached = np.abs(weighted_curve(backend, fit, signals, drawn) - y).sum(-1, keepdims=True)
        values = np.hstack([cost, reached]) / np.sqrt(y.shape[-1])
        return Outcome(rows(backend, fit.status, signals), rows(backend, fit.dof, signals), values)


@dataclass(frozen=True)
class Degree(Linear):
    criterion: str = "variance"
    # Noise near the rounding level would leave the degree to the rounding.
    noises = (0.1, 0.0, 1e-2, 100.0)

    @property
    def fewest(self):
        return self.degree + 3

    def curves(self, x, rng, count):
        kept = np.arange(self.degree + 1) <= rng.integers(0, self.degree + 1, (count, 1))
        return reference.curve(self.terms(x), kept * rng.uniform(1, 2, kept.shape))

    def call(self, backend, signals):
        x, y, options = signals.samples()
        options["criterion"] = self.criterion
        return backend.call(lsq.select_degree, x, y, self.degree, **options)


@dataclass(frozen=True)
class Restricted(Job):
    """A cubic or a spline with one of the options that go beyond least squares."""

    option: str
    fewest = 15
    # At the rounding level, a residual's side and a bound's pull would be left to the rounding.
    noises = (0.1, 1e-2, 100.0)

    def design(self, signals):
        return Linear("Chebyshev", 3).design(signals)

    def curves(self, x, rng, count):
        return Linear("Chebyshev", 3).curves(x, rng, count)

    def call(self, backend, signals):
        x, y, given = signals.samples()
        ends, size = (-2 * signals.x_unit, 2 * signals.x_unit), signals.y_unit
        smoothing = lsq.Roughness(0.5 / signals.sigma_unit**2)
        spline, cubic = lsq.BSpline(5, domain=ends), lsq.Chebyshev(3, domain=ends)
        basis, options = {
            "smoother": (spline, {"penalty": smoothing}),
            "ridge": (cubic, {"penalty": lsq.Ridge(smoothing.alpha)}),
            "bounds": (cubic, {"bounds": (-size, size / 2)}),
            "constraints": (cubic, {"constraints": ([[1, 1, 0, -1]], [size])}),
            "all": (
                spline,
                {"penalty": smoothing, "bounds": (-size, size), "constraints": ([[1] * 7], [0])},
            ),
            "quantile": (spline, {"penalty": smoothing, "quantile": 0.2}),
            "clip": (cubic, {"clip": 2.5}),
        }[self.option]
        return backend.fit(x, y, basis, **given, **options)

    def outcome(self, backend, signals, drawn):
        status, dof, values = super().outcome(backend, signals, drawn)
        # With a penalty, dof is a value like any other.
        return Outcome(
            status, dof[:, :0], np.hstack([values, dof / drawn.y.shape[1] * drawn.size[:, None]])
        )

    def doubt(self, signals):
        # The terms fill a domain that is wider than the points, which costs a digit.
        return 10 * super().doubt(signals)


def decay(x, a, k):
    return a * exp(-k * x)


@dataclass(frozen=True)
class Decay(Job):
    # More noise, or fewer points, would bring a second minimum.
    noises = (0.1, 0.0, 1e-5, 0.3)
    fewest = 8

    def curves(self, x, rng, count):
        return decay(x, rng.uniform(2, 4, (count, 1)), rng.uniform(0.5, 1, (count, 1)))

    def design(self, signals):
        x = signals.x.astype(float)
        return np.stack([decay(x, 1, 0.75), x * decay(x, 1, 0.75)], axis=-1)

    def call(self, backend, signals):
        x, y, options = signals.samples()
        start = [2 * signals.y_unit, 1 / signals.x_unit]
        return backend.call(lsq.curve_fit, decay, x, y, start, **options)

    def bound(self, signals):
        # A descent stops at a share `tol` of the parameters, or of the cost, which is a square.
        tol = TOL[signals.y.dtype.name]
        early = 2 * (np.sqrt(tol) + tol * condition(self.design(signals), signals))
        return super().bound(signals) + (early * signals.size)[:, None]


@dataclass(frozen=True)
class Periodogram(Job):
    harmonics: int
    count: int
    band = (0.3, 1.5)

    @property
    def fewest(self):
        return 2 * self.harmonics + 3

    def curves(self, x, rng, count):
        return 1 + np.sin(rng.uniform(3, 8, (count, 1)) * x + rng.uniform(0, 6, (count, 1)))

    def outcome(self, backend, signals, drawn):
        x, y, options = signals.samples()
        grid = (*(f / signals.x_unit for f in self.band), self.count)
        found = backend.call(lsq.periodogram, x, y, *grid, harmonics=self.harmonics, **options)
        status = rows(backend, found.status, signals)
        return Outcome(status, status[:, :0], rows(backend, found.power, signals))

    def bound(self, signals):
        # Sums of products are normal equations, which square the condition number.
        x, periods = signals.x.astype(float), 1 / np.linspace(*self.band, self.count)
        cond = [condition(reference.fourier(x, self.harmonics, p), signals) for p in periods]
        return ROUNDINGS * signals.eps * np.stack(cond, axis=-1) ** 2

    def doubt(self, signals):
        return self.bound(signals).min(axis=-1)


_FAMILIES, _DEGREES = st.sampled_from(FAMILIES), st.sampled_from([3, 0, 1, 2, 5, 8])
_METHODS = st.sampled_from(["auto", "normal", "qr", "svd"])
JOBS = {
    "l2": st.builds(Linear, _FAMILIES, _DEGREES),
    "methods": st.builds(Linear, _FAMILIES, _DEGREES, method=_METHODS, refine=st.booleans()),
    "l1": st.builds(Linear, _FAMILIES, _DEGREES, st.just("l1")),
    "huber": st.builds(Linear, _FAMILIES, _DEGREES, st.just("huber")),
    "select_degree": st.builds(
        Degree, st.just("Orthogonal"), _DEGREES, criterion=st.sampled_from(["variance", "bic"])
    ),
    **{option: st.just(Restricted(option)) for option in RESTRICTIONS},
    "curve_fit": st.just(Decay()),
    "periodogram": st.builds(Periodogram, st.integers(1, 3), st.sampled_from([7, 2, 30])),
}


def draw_problem(data, backend, jobs):
    job = data.draw(jobs)
    signals = data.draw(recipes(backend, job.noises)).make(job.curves, job.fewest)
    return job, signals


def assert_agree(job, signals, actual, expected):
    """Check each signal that rounding leaves two digits. The rest may be `RANK_DEFICIENT`."""
    sure = job.doubt(signals) < 0.01
    for outcome in actual, expected:
        assert (outcome.status[sure] == lsq.Status.OK).all(), outcome.status.ravel()
    np.testing.assert_array_equal(actual.counts[sure], expected.counts[sure])
    bound = job.bound(signals) + job.subtraction_error(signals, expected.values)
    share = (np.abs(actual.values - expected.values) / bound)[sure]
    assert (share <= 1).all(), f"errors are {share.max(axis=-1)} times their bounds"
