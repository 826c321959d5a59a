"""Chooses each signal's α by generalised cross-validation: the least N·rss / (N - edf)².

Golub, Heath and Wahba, Technometrics 21 (1979). The score may have several minima, so a grid of
ln α finds the lowest, and golden sections and then parabolas close in on it (Brent, Algorithms for
Minimization without Derivatives, chapter 5).
"""

import math

from .._arrays import largest, nonzero
from .._backend import Array, DType, Step, backend_of
from .._linalg.constraints import solve_on_constraints
from .._linalg.least_squares import LeastSquares, Rows, Solution
from .._linalg.status import Status

# They leave a bracket of a tenth of a decade, in which the score is all but a parabola.
_GOLDEN_STEPS, _PARABOLIC_STEPS = 6, 4
# A penalty of this share moves a term by less than the noise of any measurement.
_NEGLIGIBLE = 1e-8
_GOLDEN = (3 - math.sqrt(5)) / 2

#: The ln α that were tried and their scores, each `(trials, signals)`; infinite where not yet.
_Trials = tuple[Array, Array]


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

    def tried(trials: _Trials, k: int | Array, at: Array) -> _Trials:
        score = _score(solve_on_constraints(with_alpha(at), method).squeezed(), info.eps)
        places, scores = (
            backend.assign(a, (k, ...), xp.broadcast_to(new, (signals,)))
            for a, new in zip(trials, (at, score), strict=True)
        )
        return places, scores

    shares = backend.arange(grid, real) / (grid - 1)

    def on_grid(trials: _Trials, step: Step) -> _Trials:
        return tried(trials, step.j, low + shares[step.j] * (high - low))

    def closer(trials: _Trials, step: Step) -> _Trials:
        return tried(trials, grid + step.j, _next_trial(*trials, step.j >= _GOLDEN_STEPS))

    more = _GOLDEN_STEPS + _PARABOLIC_STEPS
    places, scores = (backend.full((grid + more, signals), math.inf, real) for _ in range(2))
    trials = backend.fori_loop(more, closer, backend.fori_loop(grid, on_grid, (places, scores)))
    best = _pick(trials[0], xp.argmin(trials[1], axis=0))
    return with_alpha(best), xp.exp(best)[:, None]


def _balance(problem: LeastSquares, penalty: Rows) -> tuple[Array, Array]:
    """The least and greatest α at which a term weighs as much in the penalty as in the data."""
    backend, xp = problem.backend, problem.backend.xp
    ratios = problem.matrix.diagonal(problem.weights.diagonal()) / penalty.matrix.diagonal(None)
    usable = (ratios > 0) & xp.isfinite(ratios)
    most = nonzero(largest(backend.keep(usable, ratios)))
    # A term that hardly touches the points would stretch the grid until it missed the minimum.
    usable = usable & (ratios > _NEGLIGIBLE**2 * most)
    return xp.min(xp.where(usable, ratios, most), axis=-1), most[:, 0]


def _score(solution: Solution, eps: float) -> Array:
    """The root of the score, but for a factor that does not depend on α."""
    backend = backend_of(solution.rss)
    xp, count = backend.xp, backend.cast(solution.count, solution.rss.dtype)
    dof = count - solution.edf
    # Near a curve through every point the score is level, and an ill-conditioned trace is noise.
    usable = (dof > eps**0.25 + 16 * eps * count) & xp.isfinite(solution.rss)
    usable = usable & (solution.status <= int(Status.RANK_DEFICIENT))
    # Where no α gives full rank, the others still compete among themselves.
    handicap = 1 + backend.cast(solution.status == int(Status.RANK_DEFICIENT), count.dtype)
    return xp.where(usable, handicap * solution.residual_norm / dof, math.inf)


def _next_trial(places: Array, scores: Array, parabolic: bool | Array) -> Array:
    """A place between the best so far and one of its two neighbours."""
    xp = backend_of(places).xp
    best = xp.argmin(scores, axis=0)
    offsets, rises = places - _pick(places, best), scores - _pick(scores, best)

    def neighbour(side: int) -> tuple[Array, Array]:
        """How far off it is, or 0 at the end of the range, and how much higher."""
        distance = xp.where(side * offsets > 0, side * offsets, math.inf)
        nearest = xp.argmin(distance, axis=0)
        distance = _pick(distance, nearest)
        return xp.where(distance < math.inf, distance, 0), _pick(rises, nearest)

    (left, left_rise), (right, right_rise) = neighbour(-1), neighbour(1)
    golden = _GOLDEN * xp.where(right > left, right, -left)
    vertex = (right * right * left_rise - left * left * right_rise) / (
        2 * (right * left_rise + left * right_rise)
    )
    inside = (-left < vertex) & (vertex < right) & (left * right > 0)
    return _pick(places, best) + xp.where(inside & parabolic, vertex, golden)


def _pick(values: Array, index: Array) -> Array:
    return backend_of(values).xp.take_along_axis(values, index[None, :], axis=0)[0, :]
