"""Units scale the answer and change no status."""

import numpy as np
import pytest

from lsq_xp import Functions, Status
from tests.support import reference
from tests.support.problems import (
    METHODS,
    QUADRATIC,
    own_x,
    shared_x,
    signals,
    some_weights,
    with_gaps,
)

pytestmark = [
    pytest.mark.parametrize("unit", [1e-12, 1e12]),
    pytest.mark.parametrize("make_x", [shared_x, own_x]),
    pytest.mark.parametrize(
        "options", [{} if name == "auto" else {"method": name} for name in METHODS], ids=METHODS
    ),
]


@pytest.mark.parametrize("scaled", ["x", "y", "weights"])
def test_scaling_an_input_scales_the_answer(backend, make_x, options, scaled, unit):
    x, weights = make_x(), some_weights()
    y = with_gaps(signals(x))
    answer = reference.loop(reference.powers(x, 2), y, weights)
    of_x, of_y, of_weights = (unit if name == scaled else 1.0 for name in ("x", "y", "weights"))

    fit = backend.fit(x * of_x, y * of_y, QUADRATIC, weights=weights * of_weights, **options)
    backend.assert_equal(fit.status, Status.OK)
    of_coef = of_y / of_x ** np.arange(3)
    backend.assert_close(fit.coef, answer.coef * of_coef, scale=of_coef, cond=answer.cond)
    backend.assert_close(fit.rss, answer.rss * of_y**2 * of_weights, cond=answer.cond)


@pytest.mark.uncompiled
def test_scaling_a_term_scales_its_coefficient_and_stderr(backend, make_x, options, unit):
    x = make_x()
    y = with_gaps(signals(x))
    answer = reference.loop(reference.powers(x, 2), y)
    basis = Functions(lambda x: 1.0, lambda x: unit * x, lambda x: x * x / unit)

    fit = backend.fit(x, y, basis, **options)
    backend.assert_equal(fit.status, Status.OK)
    of_coef = np.array([1, 1 / unit, unit])
    backend.assert_close(fit.coef, answer.coef * of_coef, scale=of_coef, cond=answer.cond)
    backend.assert_close(fit.stderr, answer.stderr * of_coef, scale=of_coef, cond=answer.cond)
