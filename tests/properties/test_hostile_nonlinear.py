"""Hostile values in one signal of a nonlinear fit or a periodogram, against exact arithmetic."""

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp import Status
from tests.properties import exact
from tests.properties.hostile import LAYOUTS, NOISE, Batch, X, differs, members
from tests.properties.jobs import TOL, decay
from tests.support import reference
from tests.support.backends import ROUNDINGS
from tests.support.nist import exp

DECAY, WAVE = 3 * np.exp(-0.8 * X) + NOISE, 1 + 2 * np.sin(4 * X + 1) + NOISE
COND = np.linalg.cond(reference.powers(X, 1) * DECAY[:, None])
# An outlier may leave a model no optimum, but finite data have a best answer so far.
ANSWERED = list(Status)[: Status.TOO_FEW_POINTS]
# A signal with no optimum takes every step that it may, which is slow on the other backends.
on_numpy = pytest.mark.only("numpy")

pytestmark = pytest.mark.parametrize(("targets", "dtype"), LAYOUTS)


def decay_terms(x, k):
    return [exp(-k * x)]


def exact_growth(x, a, c):
    """The curve, and columns that span its Jacobian."""
    term = exact.exp(x * c)
    return term * a, [term, term * x]


def exact_decay(x, a, k):
    return exact_growth(x, a, -k)


def exact_wave(x, a, b, phase, d):
    sine, cosine = exact.sin(x * b + phase), exact.cos(x * b + phase)
    return sine * a + d, [x**0, sine, cosine, cosine * x]


def judge(batch, call, model, loss="l2"):
    """An `OK` answer is a stationary point, and for a rescaled y it is the rescaled answer."""
    backend = batch.backend
    found = members(backend, call(batch.arrays, batch.unit), batch.arrays["x"])
    arrays = batch.calm()
    calm = members(backend, call(arrays, lambda _: np.ones(len(batch.names))), arrays["x"])
    # A descent stops at a share `tol` of the cost, which is a square.
    tolerance = np.sqrt(TOL[batch.dtype]) * COND
    y_units = dict(zip(batch.names, batch.unit("y"), strict=True))

    def wrong(signal, answer):
        name, used, x, y, weights = signal
        if name.split(": ")[-1] in ("huge", "tiny", "subnormal") and not name.startswith("x"):
            expected = exact.lift(calm["curve"][0]) * y_units[name]
            bound = tolerance * abs(expected).max() + batch.floor
            yield from differs("the rescaled curve", answer["curve"], expected, bound)
        if answer["status"] != Status.OK:
            return
        if not np.isfinite(answer["coef"]).all():
            yield f"coef is {answer['coef']}"
            return
        curve, jacobian = model(x, *exact.lift(answer["coef"]))
        if loss == "huber":
            weights = exact.huber_weights(y - curve, weights)
        elif loss == "bisquare":
            weights = exact.bisquare_weights(y - curve, weights)
        elif loss == "poisson" and all(curve):
            weights = 1 / curve
        bound = (
            tolerance * (abs(curve) if loss in ("huber", "bisquare") else abs(y)).max()
            + batch.floor
        )
        step = exact.fitted(jacobian, y - curve, weights)
        yield from differs("the curve", answer["curve"][used], curve + step, bound)

    terms = found["coef"].shape[-1]
    batch.judge(found, calm, wrong, terms=terms, tolerance=tolerance, allowed_for_y=ANSWERED)


def start(batch, unit):
    """A fair start in each signal's own units, as far as the dtype holds it."""
    rate = 1 / np.maximum(unit("x"), np.finfo(batch.dtype).tiny)
    return np.stack([2 * unit("y"), rate], axis=-1).astype(batch.dtype)


@pytest.mark.parametrize(
    "loss",
    [
        pytest.param("l2", marks=pytest.mark.only("numpy", "cupy", "jax-jit")),
        *(pytest.param(loss, marks=on_numpy) for loss in ("huber", "poisson")),
    ],
)
def test_curve_fit(backend, loss, targets, dtype):
    if loss == "poisson":  # takes no weights
        targets = targets.removesuffix(" sigma").removesuffix(" weights")
    batch = Batch(backend, DECAY, targets, dtype)

    def call(arrays, unit):
        return backend.call(lsq.curve_fit, decay, p0=start(batch, unit), loss=loss, **arrays)

    judge(batch, call, exact_decay, loss)


@on_numpy
@pytest.mark.parametrize("loss", ["l2", "huber", "bisquare"])
def test_curve_fit_fused(backend, loss, targets, dtype):
    pytest.importorskip("llvmlite")
    batch = Batch(backend, DECAY, targets, dtype)

    def call(arrays, unit):
        options = {"p0": start(batch, unit), "loss": loss, "compile": True}
        return backend.call(lsq.curve_fit, decay, **options, **arrays)

    judge(batch, call, exact_decay, loss)


@on_numpy
def test_fit_separable(backend, targets, dtype):
    batch = Batch(backend, DECAY, targets, dtype)

    def call(arrays, unit):
        return backend.call(lsq.fit_separable, decay_terms, p0=start(batch, unit)[:, 1:], **arrays)

    judge(batch, call, exact_decay)


@on_numpy
def test_fit_exponential(backend, targets, dtype):
    batch = Batch(backend, DECAY, targets, dtype)
    judge(batch, lambda arrays, _: backend.call(lsq.fit_exponential, **arrays), exact_growth)


@on_numpy
def test_fit_sinusoid(backend, targets, dtype):
    def call(arrays, _):
        return backend.call(lsq.fit_sinusoid, periods=(1, 3), **arrays)

    judge(Batch(backend, WAVE, targets, dtype), call, exact_wave)


def test_periodogram(backend, targets, dtype):
    batch, frequencies = Batch(backend, WAVE, targets, dtype), (0.5, 0.75, 1.0)
    cond = max(np.linalg.cond(reference.fourier(X, 1, 1 / f)) for f in frequencies)
    tolerance = ROUNDINGS * batch.eps * cond**2

    def call(arrays):
        found = backend.call(lsq.periodogram, fmin=0.5, fmax=1.0, count=3, **arrays)
        names = ("status", "power", "best_frequency")
        return {name: backend.to_numpy(getattr(found, name)) for name in names}

    def wrong(signal, answer):
        _, _, x, y, weights = signal
        if len(set(y)) == 1:
            yield "a constant has no periodogram"
            return
        if not np.all((answer["power"] >= 0) & (answer["power"] <= 1 + tolerance)):
            yield f"power is {answer['power']}"
        # Rounding takes the whole phase of a huge x, and the whole wave of a tiny one.
        if batch.eps < np.ptp(x) < 1 / batch.eps:
            angles = (x * (2 * exact.mp.pi * f) for f in frequencies)
            designs = [[x**0], *([x**0, exact.cos(a), exact.sin(a)] for a in angles)]
            rss = [np.sum(weights * (y - exact.fitted(d, y, weights)) ** 2) for d in designs]
            yield from differs("power", answer["power"], 1 - np.array(rss[1:]) / rss[0], tolerance)

    found, calm = call(batch.arrays), call(batch.calm())
    batch.judge(found, calm, wrong, terms=3, tolerance=tolerance, allowed_for_y=ANSWERED)
