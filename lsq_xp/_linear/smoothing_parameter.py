"""Chooses each signal's α by generalised cross-validation: the least N·rss / (N - edf)².

Golub, Heath and Wahba, Technometrics 21 (1979). The score may have several minima, so a grid of
ln α brackets one, and golden sections and then parabolas close in on it (Brent, Algorithms for
Minimization without Derivatives, chapter 5).

Where few degrees of freedom are left, the score scatters so much that it is often lowest by chance,
on a curve through the noise. So a minimum that leaves more is preferred, unless some trial beats it
by more than chance can.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from .._arrays import largest, nonzero
from .._backend import Array, DType, backend_of, in_a_task
from .._linalg.constraints import solve_on_constraints
from .._linalg.demmler_reinsch import Spectrum, keeps_full_rank
from .._linalg.least_squares import LeastSquares, Rows
from .._linalg.operators import DenseOperator
from .._linalg.qr import Factorisation
from .._linalg.status import Status, has_failed
from .._warnings import warn

# They leave a bracket of a tenth of a decade, in which the score is all but a parabola.
_GOLDEN_STEPS, _PARABOLIC_STEPS = 6, 4
# A penalty of this share moves a term by less than the noise of any measurement.
_NEGLIGIBLE = 1e-8
_GOLDEN = (3 - math.sqrt(5)) / 2
# In simulations, nearly all curves that follow the noise leave less than this share of N in dof.
_LEAST_DOF = 0.25
# The level of the test that one score is lower than another.
_CHANCE = 0.01


class _Trial(NamedTuple):
    place: Array  # ln α
    score: Array


class _Bracket(NamedTuple):
    """A trial and its neighbours. One that is missing is in the same place as the middle."""

    left: _Trial
    middle: _Trial
    right: _Trial

    def swept(self, last: _Trial, new: _Trial, eligible: Array | bool) -> "_Bracket":
        """After one more trial on the way up the grid."""
        where = backend_of(new.score).where_rows
        right = where(self.right.place == self.middle.place, new, self.right)
        better = eligible & (new.score < self.middle.score)
        return where(better, _Bracket(last, new, new), _Bracket(self.left, self.middle, right))

    def narrowed(self, new: _Trial) -> Self:
        """After a trial inside it."""
        where, below = backend_of(new.score).where_rows, new.place < self.middle.place
        better = new.score < self.middle.score
        middle, end = where(better, (new, self.middle), (self.middle, new))
        left, right = where(below != better, (end, self.right), (self.left, end))
        return self._replace(left=left, middle=middle, right=right)

    def next_place(self, parabolic: bool | Array) -> Array:
        xp, (place, score) = backend_of(self.middle.score).xp, self.middle
        left, right = place - self.left.place, self.right.place - place
        left_rise, right_rise = self.left.score - score, self.right.score - score
        golden = _GOLDEN * xp.where(right > left, right, -left)
        vertex = (right * right * left_rise - left * left * right_rise) / (
            2 * (right * left_rise + left * right_rise)
        )
        inside = (-left < vertex) & (vertex < right) & (left * right > 0) & (vertex != 0)
        return place + xp.where(inside & parabolic, vertex, golden)


class _Sweep(NamedTuple):
    last: _Trial
    falling: Array  # whether the score fell to that trial
    lowest: _Bracket
    preferred: _Bracket  # the lowest minimum that leaves enough dof
    #: A score above this is worse than some trial's by more than chance.
    ceiling: Array


def choose_alpha(problem: LeastSquares, method: str, dtype: DType) -> tuple[LeastSquares, Array]:
    """The problem with the best α for a result in that `dtype`, and α `(signals, 1)`."""
    backend, signals, penalty = problem.backend, problem.b.shape[0], problem.penalty
    xp, info, real = backend.xp, backend.finfo(dtype), problem.weights.dtype
    assert penalty is not None

    def with_alpha(logarithm: Array) -> LeastSquares:
        return problem._replace(penalty=Rows.of(penalty.matrix, xp.exp(logarithm)[:, None]))

    # Above 1 / eps, all that the data say of a penalised coefficient is lost in rounding.
    least, most = _balance(problem, penalty)
    low, high = xp.log(least) + math.log(_NEGLIGIBLE), xp.log(most) - math.log(info.eps)
    grid = math.ceil(-math.log10(_NEGLIGIBLE * info.eps)) + 1

    zeros, count = backend.zeros((signals,), real), backend.cast(problem.weights.count, real)
    middle = (low + high) / 2
    spectrum = _spectrum(with_alpha(middle), high - middle, grid)

    def score_at(place: Array) -> tuple[Array, Array]:
        if spectrum is not None:
            length, edf = spectrum.at(xp.exp(place - middle))
            return _score(length, count, edf, xp.zeros_like(problem.weights.count), info.eps)
        found = solve_on_constraints(with_alpha(place), method).squeezed()
        return _score(found.residual_norm, count, found.edf, found.status, info.eps)

    best = _search(score_at, (low, high), grid, count + zeros, info.eps)
    return with_alpha(best), xp.exp(best)[:, None]


def warn_of_interpolation(status: Array, dof: Array, edf: Array) -> None:
    """Warn of the signals of an eager call that had no minimum with enough `dof`."""
    backend = backend_of(status)
    if in_a_task() or not backend.is_concrete(status):
        return
    dof, edf = backend.detach((dof, edf))
    rough = ~has_failed(status) & (dof < _LEAST_DOF * (dof + edf))
    if backend.any(rough):
        warn(
            f"alpha='gcv' leaves {int(backend.xp.count_nonzero(rough)):,} of "
            f"{math.prod(rough.shape):,} signals with dof under a quarter of their points, so "
            "their curves may follow the noise; use fewer terms, or give alpha as a number"
        )


def _spectrum(problem: LeastSquares, reach: Array, trials: int) -> Spectrum | None:
    """For a dense problem that all signals share, if no ln α within `reach` changes its rank.

    Traced code cannot know the rank, and would have to compile the search twice.
    """
    backend, (m, n) = problem.backend, problem.shape
    if not isinstance(problem.matrix, DenseOperator) or problem.constraints is not None:
        return None
    if backend.is_kernel or not (problem.is_shared() and backend.is_concrete(problem.b)):
        return None
    factorisation = Factorisation.of(problem.stacked(), "auto")
    full = keeps_full_rank(problem, factorisation, backend.xp.exp(reach))
    saving = trials * backend.finfo(problem.dtype).itemsize * problem.b.shape[0] * m * n
    return None if backend.may_any(~full, saving=saving) else Spectrum.of(problem, factorisation)


def _search(
    score_at: Callable[[Array], tuple[Array, Array]],
    ends: tuple[Array, Array],
    grid: int,
    count: Array,
    eps: float,
) -> Array:
    """Each signal's ln α. `score_at` gives the score and the dof for a value of it."""
    backend, (low, high) = backend_of(count), ends
    xp, zeros = backend.xp, backend.xp.zeros_like(count)

    def on_grid(sweep: _Sweep, j: Any) -> _Sweep:
        place, last = (
            low + backend.cast(backend.asarray(j), zeros.dtype) / (grid - 1) * (high - low),
            sweep.last,
        )
        score, dof = score_at(place)
        new = _Trial(place + zeros, score + zeros)
        # Where the score levels off, its rounding must not pass for a minimum.
        falling = xp.where(sweep.falling, score <= last.score, score < (1 - eps**0.5) * last.score)
        # The lowest of all is a minimum, however gently the score falls to it.
        candidate = falling | (score < sweep.lowest.middle.score)
        return _Sweep(
            last=new,
            falling=falling,
            lowest=sweep.lowest.swept(last, new, True),
            preferred=sweep.preferred.swept(last, new, candidate & (dof >= _LEAST_DOF * count)),
            ceiling=xp.minimum(sweep.ceiling, score * _scatter(dof, count)),
        )

    def closer(bracket: _Bracket, j: Any) -> _Bracket:
        place = bracket.next_place(j >= _GOLDEN_STEPS)
        return bracket.narrowed(_Trial(place, score_at(place)[0]))

    none = _Trial(low + zeros, zeros + math.inf)
    empty = _Bracket(none, none, none)
    sweep = backend.repeat(grid, on_grid, _Sweep(none, zeros == 0, empty, empty, none.score))
    stands = sweep.preferred.middle.score <= sweep.ceiling
    bracket = backend.where_rows(stands, sweep.preferred, sweep.lowest)
    return backend.repeat(_GOLDEN_STEPS + _PARABOLIC_STEPS, closer, bracket).middle.place


def _scatter(dof: Array, count: Array) -> Array:
    """The factor by which chance may bring a score under that of a curve which fits.

    With k = `dof` residuals of pure noise, the ratio of their squares is about N / k times χ² / k.
    By Chernoff's bound, χ² / k is under exp(-t - √(2t)) with a probability of at most exp(-kt / 2).
    """
    xp = backend_of(dof).xp
    k = xp.where(dof > 1, dof, 1)
    t = -2 * math.log(_CHANCE) / k
    ratio = k / nonzero(count) * xp.exp(t + xp.sqrt(2 * t))
    return xp.sqrt(xp.where(ratio > 1, ratio, 1))


def _balance(problem: LeastSquares, penalty: Rows) -> tuple[Array, Array]:
    """The least and greatest α at which a term weighs as much in the penalty as in the data."""
    backend, xp = problem.backend, problem.backend.xp
    ratios = problem.matrix.diagonal(problem.weights.diagonal()) / penalty.matrix.diagonal(None)
    usable = (ratios > 0) & xp.isfinite(ratios)
    most = nonzero(largest(backend.keep(usable, ratios)))
    # A term that hardly touches the points would stretch the grid until it missed the minimum.
    usable = usable & (ratios > _NEGLIGIBLE**2 * most)
    return xp.min(xp.where(usable, ratios, most), axis=-1), most[:, 0]


def _score(
    residual_norm: Array, count: Array, edf: Array, status: Array, eps: float
) -> tuple[Array, Array]:
    """The root of the score, but for a factor that does not depend on α; and the dof."""
    backend = backend_of(residual_norm)
    xp, dof = backend.xp, count - edf
    # Near a curve through every point the score is level, and an ill-conditioned trace is noise.
    usable = (dof > eps**0.25 + 16 * eps * count) & xp.isfinite(residual_norm * residual_norm)
    usable = usable & (status <= int(Status.RANK_DEFICIENT))
    # Where no α gives full rank, the others still compete among themselves.
    handicap = 1 + backend.cast(status == int(Status.RANK_DEFICIENT), count.dtype)
    return xp.where(usable, handicap * residual_norm / dof, math.inf), dof
