"""What must not change an answer: company, library, order, units, and the spelling of a gap."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsq_xp as lsq
from tests.properties.draws import SEEDS
from tests.properties.jobs import FAMILIES, JOBS, Linear, Outcome, assert_agree, draw_problem
from tests.support.backends import BACKENDS, load

pytestmark = pytest.mark.uncompiled

each_job = pytest.mark.parametrize("name", JOBS)
# The same code runs everywhere, so the slower backends are only compared with NumPy.
on_numpy = pytest.mark.only("numpy")
# Each operation of array-api-strict is slow, and an iterative fit takes thousands.
off_strict = pytest.mark.only("torch", "cupy")
ITERATIVE = ("l1", "huber", "curve_fit", "all", "quantile")
UNITS = st.sampled_from([1e12, 1e-12, 1.0])
GAPS = {
    "x": np.nan,
    "y": np.nan,
    "sigma": np.nan,
    "infinite sigma": np.inf,
    "weights": np.nan,
    "zero weights": 0,
    "where": False,
    "masked y": np.ma.masked,
}


def assert_batch_equals_loop(backend, job, signals):
    alone = [signals.alone(row) for row in range(len(signals.y))]
    loop = zip(*(job.outcome(backend, one, one) for one in alone), strict=True)
    batch = job.outcome(backend, signals, signals)
    assert_agree(job, signals, batch, Outcome(*map(np.vstack, loop)))


@on_numpy
@each_job
@given(data=st.data())
def test_a_batch_equals_its_loop(backend, name, data):
    assert_batch_equals_loop(backend, *draw_problem(data, backend, JOBS[name]))


@on_numpy
@pytest.mark.parametrize("family", FAMILIES)
@given(data=st.data())
def test_a_batch_equals_its_loop_in_every_basis(backend, family, data):
    losses = st.sampled_from(["l2", "l1", "huber"])
    jobs = st.builds(Linear, st.just(family), st.integers(1, 4), losses)
    assert_batch_equals_loop(backend, *draw_problem(data, backend, jobs))


@pytest.mark.only(*(name for name in BACKENDS if name != "numpy"))
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[off_strict] * (name in ITERATIVE)) for name in JOBS]
)
@given(data=st.data())
def test_backends_agree_with_numpy(backend, name, data):
    job, signals = draw_problem(data, backend, JOBS[name])
    ours, numpys = (job.outcome(each, signals, signals) for each in (backend, load("numpy")))
    assert_agree(job, signals, ours, numpys)


@on_numpy
@each_job
@given(data=st.data(), seed=SEEDS)
def test_the_order_of_points_does_not_matter(backend, name, data, seed):
    job, signals = draw_problem(data, backend, JOBS[name])
    order = np.random.default_rng(seed).permutation(signals.y.shape[-1])
    shuffled = job.outcome(backend, signals.changed(lambda a: a[..., order]), signals)
    assert_agree(job, signals, shuffled, job.outcome(backend, signals, signals))


@on_numpy
@each_job
@given(data=st.data(), x_unit=UNITS, y_unit=UNITS, sigma_unit=UNITS)
def test_units_do_not_matter(backend, name, data, x_unit, y_unit, sigma_unit):
    job, signals = draw_problem(data, backend, JOBS[name])
    single = signals.y.dtype == np.float32
    if not signals.options:
        sigma_unit = 1.0
    elif single and not 1e-13 < y_unit / sigma_unit < 1e13:
        sigma_unit = y_unit  # the rss itself would leave the range
    rescaled = replace(signals, x_unit=x_unit, y_unit=y_unit, sigma_unit=sigma_unit)
    outcome = job.outcome(backend, rescaled, signals)
    if single and x_unit != 1 and getattr(job, "family", "") in ("Polynomial", "Functions"):
        # The coefficient of a power of x may leave it too, but the curve must still be right.
        status = np.where(outcome.status == lsq.Status.OUT_OF_RANGE, 0, outcome.status)
        outcome = outcome._replace(status=status)
    assert_agree(job, signals, outcome, job.outcome(backend, signals, signals))


def with_a_gap(signals, kind, place):
    """The signals with one more point, whose y is wild and which is missing in this way."""
    name = kind.split()[-1]
    longer = signals.changed(lambda a: np.insert(a, place, a[..., 0], axis=-1))
    arrays = {"x": longer.x, "y": longer.y, **longer.options}
    arrays["y"][..., place] = 1e6
    if name == "where":
        arrays[name] = np.ones(longer.y.shape, bool)
    elif name not in arrays:
        weights = arrays.pop("weights", 1) / arrays.pop("sigma", np.ones_like(longer.x)) ** 2
        arrays[name] = weights if name == "weights" else weights**-0.5
    if kind == "masked y":
        arrays[name] = np.ma.array(arrays[name])
    arrays[name][..., place] = GAPS[kind]
    return replace(signals, x=arrays.pop("x"), y=arrays.pop("y"), options=arrays)


@on_numpy
@pytest.mark.parametrize("kind", GAPS)
@given(data=st.data())
def test_a_gap_equals_a_removed_point(backend, kind, data):
    job, signals = draw_problem(data, backend, st.one_of(*JOBS.values()))
    place = data.draw(st.integers(0, signals.y.shape[-1]))
    gapped = job.outcome(backend, with_a_gap(signals, kind, place), signals)
    assert_agree(job, signals, gapped, job.outcome(backend, signals, signals))
