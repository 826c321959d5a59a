"""Many right-hand sides for one factorisation: each costs a single product with Q."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

from .._arrays import multiply, sum_of_squares
from .._backend import Array, Node
from .centring import total_by_subtraction
from .normal_equations import has_cancelled, is_in_range
from .problem import LeastSquares, Solution
from .qr import Factorisation
from .status import rank_status
from .sums import inner, real_dot


class Projection(Node):
    """Solves for the signals that have the matrix and weights of `problem`, whose b is unused."""

    problem: LeastSquares
    factorisation: Factorisation | None
    factor: Array
    rank: Array
    status: Array
    usable: Array  # (1,)
    #: Whether the rss always comes from the residuals, and so has all its digits.
    exact_rss: bool
    _static: ClassVar[tuple[str, ...]] = ("exact_rss",)

    @classmethod
    def of(cls, problem: LeastSquares, method: str, *, exact_rss: bool = False) -> Self:
        xp, info = problem.backend.xp, problem.backend.finfo(problem.dtype)
        factorisation = factors, scaled = Factorisation.of(problem, method)
        # With the squares of b and of the columns in range, x can neither overflow nor underflow.
        squares = scaled.column_scale[:, 0, :] ** 2
        in_range = xp.all(xp.isfinite(squares) & (squares > info.tiny / info.eps**2), axis=-1)
        usable = in_range & scaled.finite & (problem.weights.count >= problem.min_points)
        return cls(
            problem=problem._replace(matrix=None, b=None),
            factorisation=factorisation,
            exact_rss=exact_rss or method in ("qr", "svd"),
            factor=factorisation.covariance_factor(),
            rank=factors.rank,
            status=rank_status(factors.rank, problem),
            usable=usable if problem.invalid is None else usable & ~problem.invalid,
        )

    def solve_or(
        self,
        otherwise: Callable[[Any], tuple[Solution, Any]],
        tile: Any,
        b: Array,
        *,
        eligible: Array | None = None,
        extra: Any = None,
    ) -> tuple[Solution, Any]:
        """Project the `eligible` signals whose `b` is in range, and pass on the rest of the `tile`.

        A NaN shows in ‖b‖², so clean data need no scan for gaps. `otherwise` also returns a tree
        that is `extra` for the projected signals.
        """
        problem = self.problem._replace(b=b)
        backend, weighted = problem.backend, problem.rhs()
        if self.factorisation is not None and not problem.weights.is_binary:
            weighted = weighted * self.factorisation.scaled.sqrt_weight
        b_norm2 = real_dot(weighted, weighted)
        applies = self.usable & is_in_range(b_norm2, problem)
        return backend.select(
            applies if eligible is None else applies & eligible,
            lambda t: (self._solve(t[1], t[2]), extra),
            lambda t: otherwise(t[0]),
            (tile, weighted, b_norm2),
            problem.footprint(4),
        )

    def _solve(self, b: Array, b_norm2: Array) -> Solution:
        (x, rss, b_sum), backend = self._project(b, b_norm2), self.problem.backend
        xp, count, total = backend.xp, self.problem.weights.count, None
        residual_norm = xp.sqrt(rss)
        if b_sum is not None:
            total = total_by_subtraction(b_norm2, b_sum, self._total_weight())
        if self.factorisation is not None and not self.problem.weights.is_binary:
            scale = self.factorisation.scaled.weight_scale
            residual_norm = residual_norm * scale
            rss = residual_norm * residual_norm
            total = None if total is None else xp.where(total < 0, total, total * scale)
        status = self.status + backend.zeros(b.shape[:1], self.status.dtype)
        return Solution(x, self.factor, rss, residual_norm, self.rank, status, count, total)

    def _total_weight(self) -> Array:
        weights = self.problem.weights
        if self.factorisation is None or weights.is_binary:
            return self.problem.backend.cast(weights.count, weights.dtype)[:, None]
        return sum_of_squares(self.factorisation.scaled.sqrt_weight, -1)

    def _project(self, b: Array, b_norm2: Array) -> tuple[Array, Array, Array | None]:
        """x = S·Qᴴb, the rss as ‖b‖² - ‖Qᴴb‖² unless that cancels, and Σ w·b if it is wanted."""
        assert self.factorisation is not None
        problem, (factors, scaled) = self.problem._replace(b=b), self.factorisation
        backend, b_sum = problem.backend, None
        qh = backend.conj(factors.q)
        if problem.centred:
            # As one more row of the product, it takes no pass of its own.
            ones = backend.xp.ones_like(qh[:, :1, :])
            ones = ones if scaled.sqrt_weight is None else ones * scaled.sqrt_weight
            z = inner(b, backend.xp.concat([qh, ones], axis=1))
            z, b_sum = z[..., :-1], z[..., -1]
        else:
            z = inner(b, qh)

        def from_residuals(arguments: tuple[Array, Array]) -> Array:
            b, z = arguments
            negated = backend.subtract_at(multiply(z, factors.q, like=b), ..., b)
            return real_dot(negated, negated)

        if self.exact_rss:
            rss = from_residuals((b, z))
        else:
            rss, footprint = b_norm2 - sum_of_squares(z, -1), problem.footprint(4)
            cancelled = has_cancelled(rss, b_norm2, problem)
            rss = backend.apply_where(cancelled, from_residuals, (b, z), rss, footprint, cheap=True)
        return factors.back_substitute(z) / scaled.column_scale, rss, b_sum
