"""Student's t and the normal distribution, from the array API's elementary functions alone.

With a = ν/2 and u = ln(1 + t²/ν), the two tails of Student's t hold I(a, ½), the incomplete beta
function at exp(-u). It is found as in DiDonato and Morris, Algorithm 708, ACM TOMS 18 (1992): a
recurrence of positive terms raises a, and an expansion for large a gives the rest. The same
operations serve every t and ν, so the result is smooth in both, and nothing cancels in the tails.
"""

import math
import statistics
from typing import Any

from .._arrays import squared, working_type
from .._backend import Array, Step, backend_of, compiled, host

#: Bytes for each p-value, taken high so that the arrays of its many small steps stay in the cache.
P_FOOTPRINT = 2048
# After this many steps of the recurrence, the first term that the expansion omits is under 1e-16.
_RAISE = 16
# The Taylor series of (sinh(u/2) / (u/2))^(-1/2), in u².
_SERIES = (
    1.0,
    -1 / 48,
    1 / 2560,
    -61 / 7741440,
    1261 / 7431782400,
    -79 / 20761804800,
    66643 / 761775532277760,
)
# The midpoint rule for erfc errs by exp(-π²/h²) = 7e-18, and its first node left out by as little.
_SPACING, _NODES = 0.5, 12
# Newton steps that reach rounding level for ν from 0.01 up, if the level is near one.
_NEWTON_STEPS = 4


def two_sided_p(t: Array, dof: Any = None) -> Array:
    """P(|T| ≥ |t|) on `dof` degrees of freedom, which broadcast against t. None is the normal.

    It is NaN where `dof` is not positive. For a complex t, whose two parts share the variance
    equally, |T|² follows F(2, 2·dof).
    """
    backend = backend_of(t)
    with backend.active():
        t = backend.cast(t, working_type(t, backend))
        if dof is not None:
            dof = host.move(dof, backend) if hasattr(dof, "dtype") else backend.asarray(float(dof))
            dof = backend.cast(dof, backend.finfo(t.dtype).real)
        return _two_sided_p(t, dof)


@compiled
def _two_sided_p(t: Array, dof: Array | None) -> Array:
    backend = backend_of(t)
    xp, info = backend.xp, backend.finfo(t.dtype)
    size = xp.abs(t)
    # Where p is 1, 0 or NaN anyway, a fill value for t keeps NaN out of the derivatives.
    ordinary = (size > info.eps) & (size < math.inf)
    t = xp.where(ordinary, t, 1)
    if dof is None:
        half = math.sqrt(0.5) * xp.abs(t)
        p = xp.exp(-squared(t)) if info.is_complex else xp.exp(-half * half) * _erfcx(half)
    else:
        nu = _freedom(dof)
        u = _log1p_square(xp.abs(t), xp.sqrt(nu))
        p = xp.exp(-nu * u) if info.is_complex else xp.exp(-nu / 2 * u) * _scaled_tails(u, nu)[0]
    limit = xp.where(size == size, backend.cast(size < 1, info.real), math.nan)
    p = xp.where(ordinary, xp.where(p > 1, 1, p), limit)
    return p if dof is None else xp.where(dof > 0, p, math.nan)


def normal_quantile(level: float) -> float:
    """The z for which P(|Z| ≤ z) is `level`."""
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


@compiled
def student_quantile(dof: Array, *, level: float) -> Array:
    """The t for which P(|T| ≤ t) is `level`; NaN where the floating-point `dof` is not positive.

    ln p is concave in s = ln(t / √ν), so Newton's method converges from any start.
    """
    backend, nu = backend_of(dof), _freedom(dof)
    xp = backend.xp

    def newton(s: Array, _: Step) -> Array:
        u = xp.logaddexp(xp.zeros_like(s), 2 * s)
        tails, density = _scaled_tails(u, nu)
        return s + (xp.log(tails) - nu / 2 * u - math.log1p(-level)) * tails / density

    # For large ν, ν·u is the square of a normal deviate.
    u = max(normal_quantile(level), backend.finfo(dof.dtype).eps) ** 2 / nu
    # Where p is near one, a step moves s by no more than one.
    steps = _NEWTON_STEPS + min(round(-1.5 * math.log(level)), 50)
    s = backend.fori_loop(steps, newton, (u + xp.log(-xp.expm1(-u))) / 2)
    return xp.where(dof > 0, xp.sqrt(nu) * xp.exp(s), math.nan)


def _freedom(dof: Array) -> Array:
    """A positive, finite ν. From 1 / eps² on, the distribution is the normal to rounding."""
    backend = backend_of(dof)
    most = backend.finfo(dof.dtype).eps ** -2
    return backend.xp.where(dof > most, most, backend.xp.where(dof > 0, dof, 1))


def _log1p_square(a: Array, b: Array) -> Array:
    """ln(1 + a²/b²) for positive a and b, also where the square overflows."""
    xp, large = backend_of(a).xp, a > b
    ratio = xp.where(large, b, a) / xp.where(large, a, b)
    return xp.log1p(ratio * ratio) - 2 * xp.log(xp.where(large, ratio, 1))


def _scaled_tails(u: Array, nu: Array) -> tuple[Array, Array]:
    """p and -dp / d(ln t), each over exp(-a·u)."""
    xp, a = backend_of(u).xp, nu / 2
    x, shifted = xp.exp(-u), a + (_RAISE - 0.25)

    # Over exp(-z)·√π: Γ(k + ½, z) / shiftedᵏ, its value at z = 0, and z^(k + ½) / shiftedᵏ.
    z = shifted * u
    root = xp.sqrt(z)
    gamma, complete, power = _erfcx(root), 1.0, root / math.sqrt(math.pi)
    rest, whole = gamma, 1.0
    for k in range(2 * len(_SERIES) - 2):
        gamma, power = ((k + 0.5) * gamma + power) / shifted, power * u
        complete = complete * (k + 0.5) / shifted
        if k % 2:
            rest, whole = rest + _SERIES[k // 2 + 1] * gamma, whole + _SERIES[k // 2 + 1] * complete

    # I(c, ½) - I(c + 1, ½) = x^c·√(1 - x) / (c·B(c, ½)), summed by Horner's rule for c down to a.
    step, terms = xp.sqrt(shifted / math.pi) / whole / (a + _RAISE), 0.0
    for k in reversed(range(_RAISE)):
        step = step * ((a + (k + 1)) / (a + (k + 0.5)))
        terms = terms * x + step
    sine = xp.sqrt(-xp.expm1(-u))
    return sine * terms + xp.exp((0.25 - _RAISE) * u) * rest / whole, nu * step * sine


def _erfcx(z: Array) -> Array:
    """exp(z²)·erfc(z) for z ≥ 0: the midpoint rule on its integral, and the residue at the pole.

    Matta and Reichel, Uniform computation of the error function and other related functions,
    Math. Comp. 25 (1971).
    """
    xp, square, far = backend_of(z).xp, z * z, math.pi / _SPACING
    nodes = [((k + 0.5) * _SPACING) ** 2 for k in reversed(range(_NODES))]
    total = sum(math.exp(-node) / (square + node) for node in nodes)
    near = xp.where(z < far, z, 0)
    residue = 2 * xp.exp(near * (near - 2 * far)) / (1 + xp.exp(-2 * far * near))
    return z * (2 / far * total) + xp.where(z < far, residue, 0)
