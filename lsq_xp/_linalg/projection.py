"""Many right-hand sides for one factorisation: each costs a single product with Q."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from .._arrays import multiply, sum_of_squares
from .._backend import Array, Node
from .centring import by_subtraction
from .chain import rank_status
from .constraints import Subspace
from .least_squares import LeastSquares, Solution
from .normal_equations import has_cancelled, is_in_range
from .qr import Factorisation
from .sums import error_growth, inner, real_dot


class Projected(NamedTuple):
    """What the first pass gives, with the heaviest weight taken as one."""

    coef: Array
    rss: Array | None  # None if it has to come from the residuals
    weighted_sum: Array  # Σ w·b


class Projection(Node):
    """Solves for the signals that have the matrix, weights and constraints of `problem`."""

    problem: LeastSquares
    #: The solution for b = 0. Its `coef` is None without constraints.
    at_zero: Solution
    usable: Array  # (1,)
    sqrt_weight: Array | None  # over the `heaviest`, (1, 1, m); None if the weights are binary
    heaviest: Array
    weight: Array  # Σ w, likewise

    def solve_or(
        self,
        otherwise: Callable[[Any], Solution],
        tile: Any,
        b: Array,
        eligible: Array | None,
        then: Callable[[Any, Solution], Solution] = lambda _, solution: solution,
    ) -> Solution:
        """Project the `eligible` signals whose `b` is in range, and pass on the rest of the `tile`.

        A NaN shows in ‖b‖², so clean data need no scan for gaps. `then` brings a projected
        solution to the form of the others.
        """
        problem = self.problem._replace(b=b)
        backend, weighted = problem.backend, problem.rhs()
        if self.sqrt_weight is not None:
            weighted = weighted * self.sqrt_weight
        b_norm2 = real_dot(weighted, weighted)
        applies = self.usable & is_in_range(b_norm2, problem)
        return backend.select(
            applies if eligible is None else applies & eligible,
            lambda t: then(t[0], self._solve(*t[1:])),
            lambda t: otherwise(t[0]),
            (tile, b, weighted, b_norm2),
        )

    def _solve(self, b: Array, weighted: Array, b_norm2: Array) -> Solution:
        problem, backend = self.problem._replace(b=b), self.problem.backend
        x, rss, weighted_sum = self._project(weighted, b_norm2)
        norms = by_subtraction(b_norm2, weighted_sum, self.weight)
        length = problem.residual_norm(x) if rss is None else backend.xp.sqrt(rss)
        if self.sqrt_weight is not None:
            norms = norms[0] * self.heaviest, norms[1] * self.heaviest
            length, rss = length if rss is None else length * self.heaviest, None
        return self.at_zero._replace(
            coef=x,
            rss=length * length if rss is None else rss,
            residual_norm=length,
            data_norm=norms[0],
            total_norm=norms[1],
            penalty=problem.penalty_at(x),
            status=self.at_zero.status + backend.zeros(b.shape[:1], backend.xp.int32),
        )

    def _project(self, b: Array, b_norm2: Array) -> Projected:
        """For b times `sqrt_weight`."""
        raise NotImplementedError


class QRProjection(Projection):
    factorisation: Factorisation
    #: The rows of Qᴴ at the points, and then √weight, so that Σ w·b takes no pass of its own.
    rows: Array
    basis: Array | None  # of the `Subspace` of any constraints
    #: Whether the rss always comes from the residuals, and so has all its digits.
    exact_rss: bool
    _static = ("exact_rss",)

    @classmethod
    def of(cls, problem: LeastSquares, method: str, *, exact_rss: bool = False) -> Self:
        """The problem has one signal. Its b is None, or zero."""
        backend, m = problem.backend, problem.shape[0]
        xp, info = backend.xp, backend.finfo(problem.dtype)
        subspace = None if problem.constraints is None else Subspace.of(problem)
        reduced = problem if subspace is None else subspace.reduce(problem)
        stacked = reduced.stacked()
        factorisation = factors, scaled = Factorisation.of(stacked, method)

        qh, factor = backend.conj(factors.q), factorisation.covariance_factor()
        edf = None if problem.penalty is None else factor.hat_trace(reduced, factors.rank)
        status, count = rank_status(factors.rank, problem), problem.weights.count
        at_zero = Solution.blank(factor, factors.rank, count, status)._replace(edf=edf)
        if subspace is not None:
            z = inner(stacked.rhs() * scaled.sqrt_weight, qh)
            u = factors.back_substitute(z) / scaled.column_scale
            at_zero = subspace.restore(at_zero._replace(coef=u))

        ones, heaviest = problem.normalised_weights()
        if stacked is not reduced:
            qh = qh[..., :m] * (heaviest / scaled.weight_scale)
        # With the squares of b and of the columns in range, x can neither overflow nor underflow.
        squares = scaled.column_scale[:, 0, :] ** 2
        in_range = xp.all(xp.isfinite(squares) & (squares > info.tiny / info.eps**2), axis=-1)
        usable = in_range & scaled.finite & (count >= problem.min_points)
        return cls(
            problem=problem._replace(b=None),
            at_zero=at_zero,
            usable=usable if problem.invalid is None else usable & ~problem.invalid,
            sqrt_weight=None if problem.weights.is_binary else ones[:, None, :],
            heaviest=heaviest,
            weight=sum_of_squares(ones, -1)[:, None],
            factorisation=factorisation,
            rows=xp.concat([qh, backend.cast(ones, qh.dtype)[:, None, :]], axis=1),
            basis=None if subspace is None else subspace.basis,
            exact_rss=exact_rss or method in ("qr", "svd"),
        )

    def _project(self, b: Array, b_norm2: Array) -> Projected:
        """x = S·Qᴴb, and the rss as ‖b‖² - ‖Qᴴb‖² unless that cancels."""
        problem, (factors, scaled) = self.problem, self.factorisation
        backend, sums = problem.backend, inner(b, self.rows)
        z, weighted_sum = sums[..., :-1], sums[..., -1]
        x = factors.back_substitute(z) / scaled.column_scale
        if self.basis is not None:
            return Projected(self.at_zero.coef + multiply(x, self.basis), None, weighted_sum)
        if problem.penalty is not None:
            return Projected(x, None, weighted_sum)

        def from_residuals(tile: tuple[Array, Array]) -> Array:
            b, z = tile
            excess = backend.subtract_at(multiply(z, factors.q, like=b), ..., b)
            return real_dot(excess, excess)

        if self.exact_rss:
            return Projected(x, from_residuals((b, z)), weighted_sum)
        rss = b_norm2 - sum_of_squares(z, -1)
        growth = error_growth(*problem.shape, problem.dtype, backend)
        cancelled = has_cancelled(rss, b_norm2, growth, problem)
        rss = backend.apply_where(cancelled, from_residuals, (b, z), rss, cheap=True)
        return Projected(x, rss, weighted_sum)
