"""A kernel's own elementary functions against mpmath, and their special cases against NumPy."""

import math

import mpmath
import numpy as np
import pytest
from scipy import special

from lsq_xp._compile import cpu, elementary, instructions
from lsq_xp._compile.fusion import fused
from lsq_xp._compile.program import Program
from tests.nonlinear.test_fused import needs_llvm
from tests.support import coefficients

pytestmark = needs_llvm
both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])

#: The largest relative error, in machine epsilons.
LIMITS = dict.fromkeys(["exp", "expm1", "log", "log1p", "sin", "cos", "cosh", "erf", "pow"], 2)
LIMITS |= {"sinh": 2, "tanh": 2, "tan": 2, "erfc": 3}
COUNT = 300


def in_kernel(name, *arguments, key=None):
    def apply(_along, across):
        return getattr(across[0].traced_by.xp, name)(*across)

    across = tuple(a[:, None] for a in arguments)
    along = across[:1]
    return fused(apply, along, across, across[0].dtype, (name, key))(along, across)[:, 0]


def errors(name, *arguments, key=None):
    """In machine epsilons. Zeros, infinities and NaN must be those of the C library."""
    found, info = in_kernel(name, *arguments, key=key), np.finfo(arguments[0].dtype)
    with np.errstate(all="ignore"):
        wide = [a.astype(float) for a in arguments]
        function = np.vectorize(math.erfc) if name == "erfc" else getattr(np, name, special.erf)
        # On arrays NumPy may use vector code of its own, or a root for a power of one half.
        rough = (np.float_power if name == "pow" else function)(*wide).astype(found.dtype)
    plain = np.isfinite(rough) & (rough != 0) & np.isfinite(wide).all(axis=0)
    np.testing.assert_array_equal(found[~plain], rough[~plain])
    np.testing.assert_array_equal(np.signbit(found[rough == 0]), np.signbit(rough[rough == 0]))
    slack = float(4 * info.tiny if name == "exp" else info.smallest_subnormal)

    def error(value, *given):
        if name == "erfc" and given[0] < -30:  # mpmath overflows on the way to 2
            given = (-30,)
        exact = getattr(mpmath, "power" if name == "pow" else name)(*given)
        return float(max(abs(value - exact) - slack, 0) / abs(exact) / float(info.eps))

    with mpmath.workdps(40):
        rows = np.transpose([found, *wide])[plain].tolist()
        assert np.isfinite(rows).all()
        return np.array([error(*row) for row in rows])


def edges(info):
    sizes = [0, 0.5, 1, 2, 3, np.inf, np.nan, info.max, info.tiny, info.smallest_subnormal]
    return np.r_[sizes, np.negative(sizes)]


def any_size(rng, info):
    return np.exp(rng.uniform(math.log(info.smallest_subnormal), math.log(info.max), COUNT))


def arguments_of(name, dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    reach = math.log(info.max)
    parts = [any_size(rng, info), reach + np.r_[-0.01, 0.01, 0.68, 0.7]]
    parts += [rng.uniform(0, end, COUNT) for end in (1, 4, 1.1 * math.sqrt(reach), 1.1 * reach)]
    if name in ("sin", "cos", "tan"):
        turns = np.round(2 ** rng.uniform(0, info.nmant, COUNT))
        parts += [turns * np.pi / 2, turns * np.pi / 4, np.arange(COUNT) * np.pi / 2]
    sizes = np.concatenate(parts)
    return np.r_[sizes, -sizes, edges(info)].astype(dtype)


def bases_and_exponents(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    # A base near √2 or √½ has the longest series, and a result near overflow magnifies its error.
    near = [rng.uniform(0.68, 1.45, 2 * COUNT), 1 + 10 ** rng.uniform(-6, -1, COUNT)]
    a = np.concatenate([any_size(rng, info), *near]).astype(dtype).astype(float)
    b = rng.uniform(-1.2, 1.05, a.size) * math.log(info.max) / np.log(a)
    odd = 2.0 ** (info.nmant + 1) - 1
    grid = np.meshgrid(*[np.r_[edges(info), odd, -odd, odd + 1, 2.5]] * 2)
    pairs = (a, b), (-a, np.round(b)), (-a[::9], b[::9]), rng.uniform(0, 9, (2, COUNT)), grid
    return [np.concatenate(side, axis=None).astype(dtype) for side in zip(*pairs, strict=True)]


def given_to(name, dtype):
    return bases_and_exponents(dtype) if name == "pow" else [arguments_of(name, dtype)]


@both_precisions
@pytest.mark.parametrize("name", elementary.FUNCTIONS)
def test_over_the_whole_range(name, dtype):
    assert errors(name, *given_to(name, dtype)).max() <= LIMITS[name]


@pytest.mark.parametrize("name", ["sin", "pow", "erfc", "tanh"])
def test_a_processor_without_fused_products(monkeypatch, name):
    for module in elementary, instructions:
        monkeypatch.setattr(module, "has_fma", lambda: False)
    assert errors(name, *given_to(name, "float32"), key="no fma").max() <= LIMITS[name]


@both_precisions
def test_a_huge_argument_leaves_its_neighbours_as_they_are(dtype):
    x = np.random.default_rng(0).uniform(-9, 9, 999).astype(dtype)
    huge = np.arange(x.size) % 3 == 0
    beside = in_kernel("sin", np.where(huge, 1e30, x))
    np.testing.assert_array_equal(beside[~huge], in_kernel("sin", x)[~huge])


def test_sin_and_cos_share_their_work_only_within_a_loop(monkeypatch):
    def apply(along, _across):
        xp = along.traced_by.xp
        first = xp.sum(xp.sin(along) * xp.cos(along), axis=1, keepdims=True)
        return xp.sum(xp.tan(along) * first, axis=1, keepdims=True)

    def compile_llvm(text, *others, **options):
        texts.append(text)
        return original(text, *others, **options)

    texts, original = [], cpu.compile_llvm
    monkeypatch.setattr(cpu, "compile_llvm", compile_llvm)
    x = np.random.default_rng(0).uniform(0, 1.5, (5, 30))
    found = fused(apply, x, x[:, :1], x.dtype, "shared")(x, x[:, :1])[:, 0]
    np.testing.assert_allclose(found, np.tan(x).sum(1) * np.sin(2 * x).sum(1) / 2, rtol=1e-14)
    if instructions.has_fma():
        assert texts[0].count("call double @sin(") == 2


@pytest.mark.parametrize("exponent", [-2, -0.5, 0.5, 1, 1.5, 2, 5])
def test_the_derivative_of_a_power_needs_no_second_one(exponent):
    x = np.array([[0, 1e-30, 0.3, 7, -2]])
    program = Program(lambda x, shift, b: (x[0] + shift) ** b, [x], 2, [0])
    assert [node.op for node in program._both.nodes].count("pow") == 1
    with np.errstate(all="ignore"):
        _, [(scale, rest)] = program.with_derivatives([x], np.array([[[0.0]], [[exponent]]]))
        expected = exponent * x ** (exponent - 1)
    # Only the size of a pole matters.
    pole = np.isinf(expected)
    np.testing.assert_array_equal(np.isinf(scale * rest), pole)
    np.testing.assert_allclose((scale * rest)[~pole], expected[~pole], rtol=1e-14)


def test_the_coefficients_are_those_that_the_program_fits():
    assert coefficients.MODULE.read_text(encoding="utf-8") == coefficients.text()
