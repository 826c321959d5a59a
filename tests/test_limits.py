"""A size past a documented limit is refused at once, by name, before anything is allocated.

Calls are given as text, for `support/capped.py` to evaluate with 2 GB and a second of CPU time.
"""

import re

import pytest

from tests.support.processes import run_program

ABSURD = ("10**12", "10**30")  # the second overflows a machine integer
ABSURD_LENGTH = ("10**12",)

# The argument to be named, the call, and the sizes to try: first the least that is too large.
LIMITS = [
    ("degree", "Polynomial({})", "10_000", *ABSURD),
    ("degree", "Polynomial(np.int64({}))", "10_000", "2**63 - 1"),
    ("degree", "Polynomial([0, {}])", "10_000", *ABSURD),
    ("degree", "Polynomial(range({}))", "10_001", *ABSURD),
    ("degree", "Polynomial(range({}, -1, -1))", "10_000", *ABSURD),
    ("degree", "Polynomial(list(range({})))", "10_001", "10**6"),
    ("degree", "Polynomial(np.arange({}))", "10_001", "10**7"),
    ("degree", "Polynomial([1] * {})", "10_001", "10**7"),
    ("degree", "Polynomial(view({}, dtype=int))", "10_001", *ABSURD_LENGTH),
    ("degree", "Chebyshev({})", "10_000", *ABSURD),
    ("degree", "Legendre({})", "10_000", *ABSURD),
    ("degree", "Orthogonal({})", "10_000", *ABSURD),
    ("harmonics", "Fourier({}, 1)", "5_000", *ABSURD),
    ("harmonics", "Fourier({}, 1, 'complex')", "5_000", *ABSURD),
    ("harmonics", "Fourier({}, 1, 'cos')", "10_000", *ABSURD),
    ("harmonics", "Fourier({}, 1, 'sin')", "10_001", *ABSURD),
    ("Functions", "Functions(*[np.sin] * {})", "10_001", "10**6"),
    ("sum of bases", "Polynomial(5_000) + Chebyshev({})", "5_000"),
    ("sum of bases", "Legendre(9_000) + Fourier(499, 1) + Functions(*[np.sin] * {})", "2"),
    ("knots", "BSpline({})", "999_999", *ABSURD),
    ("knots", "BSpline(range({}))", "999_999", *ABSURD),
    ("knots", "BSpline(view({}))", "999_999", *ABSURD_LENGTH),
    ("knots", "BSpline(view({}, dtype=int))", "999_999", *ABSURD_LENGTH),
    ("degree", "BSpline(5, {})", "21", *ABSURD),
    ("order", "Roughness(1, {})", "21", *ABSURD),
    ("sum of bases", "BSpline({}) + Fourier(1, 1)", "9_997", "10**5"),
    ("product", "Chebyshev(99) * Chebyshev({})", "100", "9_999"),
    ("product", "BSpline(98) * BSpline({})", "99", "10**5"),
    ("degree", "fit((x, y), y, Polynomial({}))", "140", "9_999"),
    ("degree", "fit((x,) * {}, y, Polynomial(30))", "4", "50"),
    # Only a spline on its own is stored as bands.
    *(
        ("spline", f"fit(x, y, BSpline({{}}), {option})", "9_999", "10**5")
        for option in ("bounds=(0, 1)", "loss='l1'", "refine=True")
    ),
    ("cov", "fit(x, y, BSpline({}, 1), penalty=Ridge(1)).cov", "10_001"),
    *(
        ("design", f"regress(view(8, {{}}{dtype}), y)", "10_001", *ABSURD_LENGTH)
        for dtype in ("", ", dtype=int")
    ),
    ("design", "regress(view(8, {}), y, intercept=True)", "10_000"),
    *(
        (name, f"fit(x, y, Polynomial(2), {option})", *ABSURD_LENGTH)
        for name, option in [
            ("matrix", "penalty=Ridge(1, view(3, {}, dtype=int))"),
            ("alpha", "penalty=Ridge(view({}, 2, dtype=int)), sigma=view(3, 8)"),
            ("bounds", "bounds=(0, view({}, dtype=int))"),
            ("constraints", "constraints=(view(1, {}, dtype=int), [1])"),
            ("constraints", "constraints=([[1, 1, 1]], view({}, dtype=int))"),
        ]
    ),
    ("c", "fit(x, y, Polynomial(2)).contrast(view({}, dtype=int))", *ABSURD_LENGTH),
    ("max_degree", "select_degree(x, y, {})", "10_000", *ABSURD),
    ("p0", "curve_fit(model, x, y, [1.0] * {})", "10_001", "10**6"),
    ("p0", "curve_fit(model, x, y, [view(10**5)] * {})", "10_001"),
    ("p0", "curve_fit(model, x, y, range({}))", "10_001", *ABSURD_LENGTH),
    ("p0", "curve_fit(model, x, y, view({}))", "10_001", *ABSURD_LENGTH),
    ("p0", "curve_fit(model, x, y, view({}, dtype=int))", "10_001", *ABSURD_LENGTH),
    ("bounds", "curve_fit(model, x, y, [1], bounds=(0, view({}, dtype=int)))", *ABSURD_LENGTH),
    ("fixed", "curve_fit(model, x, y, [1, 1], fixed=range({}))", *ABSURD),
    ("p0", "fit_separable(columns(1), x, y, view({}))", "10_001", *ABSURD_LENGTH),
    # The multipliers and θ are all parameters of the fit.
    ("columns", "fit_separable(columns({}), x, y, [1])", "10_000", "10**6"),
    *(
        ("a", call.replace("A", matrix), "10_001", "10**8")
        for call in ("lstsq(A, view({0}))", "pinv(A)", "gram_schmidt(A)")
        for matrix in ("view({0}, {0})", "view({0}, {0}, dtype=int)", "view(9, {0}, 10_001)")
    ),
    ("a", "pinv(view({0}, {0}, dtype='>f8'))", "10_001", "10**8"),
    ("a", "pinv(view({0}, {0}, dtype='float16'))", "10_001", "10**8"),
    ("a", "pinv(np.ma.masked_array(view({0}, {0})))", "10_001", "10**8"),
    *(
        ("n", f"fft.{name}(x, {{}})", "2**30 + 1", *ABSURD)
        for name in ("fft", "ifft", "rfft", "irfft")
    ),
    *(
        ("x", f"fft.{name}(view({{}}))", "2**30 + 1", *ABSURD_LENGTH)
        for name in ("fft", "ifft", "rfft")
    ),
    ("x", "fft.irfft(view({}))", "2**29 + 2", *ABSURD_LENGTH),
    ("x", "fft.fft(view({}, 2, dtype=int), axis=0)", "2**30 + 1", *ABSURD_LENGTH),
    ("x", "fft.fft(range({}))", "2**30 + 1", *ABSURD_LENGTH),
    ("n", "fft.dft_matrix({})", "2**15 + 1", *ABSURD),
    ("n", "fft.roots_of_unity({})", "2**30 + 1", *ABSURD),
    ("n", "fft.bit_reversal({})", "2**31", "2**40", "2**100"),
    ("count", "periodogram(x, y, 0, 1, {})", "10**9 + 1", *ABSURD),
    ("harmonics", "periodogram(x, y, 0, 1, 10, harmonics={})", "51", *ABSURD),
    ("order", "fit(x, y, Polynomial(2)).derivative(x, {})", "1_001", *ABSURD),
]
TOO_LARGE = {call.format(size): name for name, call, *sizes in LIMITS for size in sizes}

# Those at the very limit that are cheap enough to carry out.
LARGEST = [
    "Polynomial(9_999)",
    "Polynomial([0, 9_999])",
    "Polynomial(range(10_000))",
    "Chebyshev(9_999)",
    "Legendre(9_999)",
    "Orthogonal(9_999)",
    "Fourier(4_999, 1)",
    "Fourier(4_999, 1, 'complex')",
    "Fourier(9_999, 1, 'cos')",
    "Fourier(10_000, 1, 'sin')",
    "Functions(*[np.sin] * 10_000)",
    "Polynomial(5_000) + Chebyshev(4_999)",
    "BSpline(999_998)",
    "BSpline(5, 20)",
    "BSpline(9_996) + Fourier(1, 1)",
    "Chebyshev(99) * Chebyshev(99)",
    "fft.fft(view(0, 2**30))",
    "fft.irfft(view(0, 2**29 + 1))",
    "fit(x, y, Polynomial(2)).derivative(x, 1_000)",
]


@pytest.fixture(scope="module")
def outcomes():
    resource = pytest.importorskip("resource", reason="this system cannot cap a process's memory")
    if not hasattr(resource, "RLIMIT_AS"):
        pytest.skip("this system has no cap on address space")
    with pytest.MonkeyPatch.context() as patch:
        # BLAS reserves address space for each thread, which on many cores would fill the cap.
        for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            patch.setenv(variable, "1")
        found = run_program("capped", *TOO_LARGE, *LARGEST)
    if found is None:
        pytest.skip("this system refuses a cap of 2 GB on address space")
    return found


@pytest.mark.parametrize("call", TOO_LARGE)
def test_a_size_past_the_limit_is_refused_by_name(outcomes, call):
    ending, message = outcomes[call]
    assert ending == "refused", message
    # As a bare word, "a" would be found in nearly any sentence.
    name = TOO_LARGE[call]
    assert re.search(r"^a\b" if name == "a" else rf"\b{name}\b", message), message


@pytest.mark.parametrize("call", LARGEST)
def test_a_size_at_the_limit_is_accepted(outcomes, call):
    ending, message = outcomes[call]
    assert ending == "accepted", message
