"""The problem that every solver takes, and the solution that it returns.

A solver knows the matrix A only as an `Operator`, and (AᴴWA)⁻¹ only as a `Factor`. Vectors are
rows, `(signals, k, length)` for k right-hand sides, so that a shared A serves a tile in one
matrix product.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

from .._arrays import as_divisor, largest, nonzero, norm
from .._backend import (
    Array,
    Backend,
    DType,
    Node,
    backend_of,
    batch_size,
    heed_interrupt,
    slices_of,
    tree_map,
)
from .._data import Range, Weights
from .sums import real_dot


class Operator(Node):
    """A matrix for each signal, or one for all, in the form that makes its products cheapest."""

    def apply(self, x: Array, like: Array = None) -> Array:
        """A·x, in the memory order of `like`."""
        raise NotImplementedError

    def adjoint(self, v: Array) -> Array:
        """Aᴴ·v."""
        raise NotImplementedError

    def gram(self, w: Array | None) -> Any:
        """AᴴWA in the operator's own storage, with the batch last. None is unit weight."""
        raise NotImplementedError

    def diagonal(self, w: Array | None) -> Array:
        """The diagonal of AᴴWA, `(signals or 1, n)`, or one entry that is typical of it."""
        raise NotImplementedError

    def normal_equations(self, w: Array | None, wb: Array) -> tuple[Any, Array]:
        """AᴴWA and AᴴWb, given the product `wb`."""
        return self.gram(w), self.adjoint(wb)

    def excess(self, x: Array, b: Array) -> Array:
        """A·x - b."""
        return backend_of(b).subtract_at(self.apply(x, like=b), ..., b)

    def block(self, points: slice) -> "Operator":
        return tree_map(lambda a: a[..., points], self)

    def general(self) -> "Operator":
        """The same matrix without its tables and shortcuts, which carry no derivatives."""
        return self

    def dense(self) -> Any:
        """The same matrix as a `DenseOperator`."""
        raise NotImplementedError

    def cholesky(self, grams: Sequence[Any]) -> "Factor":
        """The factor of a sum of Gram matrices in this operator's storage."""
        raise NotImplementedError

    def prefers_qr(self, problem: "LeastSquares") -> bool:
        """Whether the normal equations would save nothing on that problem."""
        return False

    @property
    def has_kernel_qr(self) -> bool:
        """Whether a kernel can run `solve_by_qr`. Otherwise it leaves that to array code."""
        return False

    def solve_by_qr(self, problem: "LeastSquares", method: str) -> "Solution":
        raise NotImplementedError

    def lacks_points(self, problem: "LeastSquares") -> Array:
        return problem.weights.count < problem.min_points


class Accuracy(NamedTuple):
    """What the normal equations can do for each signal, by the condition of their factor."""

    accepted: Array  # they are as accurate as QR, after refinement if that is needed
    needs_refinement: Array
    #: How many roundings of ‖b‖² are in an rss that is found by subtraction.
    growth: Array | float
    suits_cholesky_qr2: Array | None = None
    edf: Array | None = None  # if the estimate of the condition has found it on the way


class Factor(Node):
    """The S of (AᴴWA)⁺ = S·Sᴴ. The covariance of a fit is σ̂² times that. Leaves have three axes."""

    def solve(self, g: Array) -> Array:
        """S·Sᴴ·g."""
        raise NotImplementedError

    def accuracy(self, problem: "LeastSquares", grams: Sequence[Any], weight: Array) -> Accuracy:
        """For the Cholesky factor of those `grams`, whose points have that total `weight`."""
        raise NotImplementedError

    def hat_trace(self, problem: "LeastSquares", rank: Array) -> Array:
        """edf, the sum of the leverages of the points, for a problem with a penalty."""
        raise NotImplementedError

    def scaled(self, multiplier: Array) -> Self:
        """S times a column `(signals or 1, 1)`."""
        raise NotImplementedError

    def narrowed(self, dtype: DType) -> Self:
        """For a result in that precision."""
        raise NotImplementedError

    def dense(self) -> Array:
        """Sᵀ, `(signals or 1, rank or more, n)`."""
        raise NotImplementedError

    def deviations(self, c: Array | None = None) -> Array:
        """‖Sᵀ·row‖ for each row of c `(k, n)`, or of the identity: their errors, but for σ̂."""
        raise NotImplementedError

    def curve_deviations(self, basis: Any, coef: Array, x: Any) -> Array:
        """The same for the rows of a working `basis` at x."""
        raise NotImplementedError

    def footprint(self, *, rows: int = 0, points: int = 0) -> int:
        """Bytes per signal, for the deviations of so many full rows, or of a curve's points."""
        raise NotImplementedError

    def newton_step(self, here: "LeastSquares", moved: "LeastSquares", rank: "Rank") -> Self:
        """The step of this factor towards that of the `moved` problem; see `implicit`."""
        raise NotImplementedError

    def solution_step(
        self, x: Array, here: "LeastSquares", moved: "LeastSquares", rank: "Rank"
    ) -> Array:
        """The step of the solution x, likewise."""
        raise NotImplementedError


class Rank(NamedTuple):
    """The signals whose rank is deficient, and of those, any whose solution has minimum norm."""

    deficient: Array
    min_norm: Array | None


class Rows(NamedTuple):
    """A block of rows below the design, all of one weight: weight·‖L·x - target‖²."""

    matrix: Operator
    weight: Array  # (signals or 1, 1)
    sqrt_weight: Array  # which may be in range where the weight is not
    target: Array | None = None  # (signals or 1, 1, p); None is zero

    @classmethod
    def of(cls, matrix: Operator, weight: Array) -> Self:
        return cls(matrix, weight, weight**0.5)

    def excess(self, x: Array) -> Array:
        values = self.matrix.apply(x)
        return values if self.target is None else values - self.target

    def gram(self) -> Any:
        return tree_map(lambda a: a * self.weight[:, 0], self.matrix.gram(None))


class Constraints(NamedTuple):
    """C·x = d, in the widest precision."""

    matrix: Array  # (signals or 1, p, n)
    values: Array  # (signals or 1, p)
    #: With bounds, coefficients within them that meet these, `(signals or 1, n)`.
    feasible: Array | None = None

    def joined(self, others: "Constraints | None") -> Self:
        """These equations, and below them the `others`."""
        if others is None:
            return self
        xp = backend_of(self.matrix).xp

        def join(*parts: Array) -> Array:
            count = batch_size(parts)
            return xp.concat([xp.broadcast_to(a, (count, *a.shape[1:])) for a in parts], axis=1)

        return self._replace(
            matrix=join(self.matrix, others.matrix), values=join(self.values, others.values)
        )


class Bounds(NamedTuple):
    """On the coefficients x·`change`. Each side is `(signals or 1, n)`."""

    lower: Array
    upper: Array
    #: Where the two are equal; None if they are known to be so nowhere.
    held: Array | None = None
    #: `(signals or 1, n, n)` in the widest precision, triangular in some order of the unknowns.
    #: None is the identity.
    change: Array | None = None
    #: The indices of its columns that are not zero off the diagonal, `(1, p)`.
    mixed: Array | None = None


class LeastSquares(Node):
    """Minimise ‖√W·(b - A·x)‖² and any penalty, for each signal of a tile and right-hand side."""

    weights: Weights
    matrix: Any  # an `Operator`, or None where only b and its weights are wanted
    #: bᵀ, `(signals, k, m)`, with anything at the gaps. None is the identity, whose x is A⁺.
    b: Array
    #: The signals that are already known to be `NONFINITE`.
    invalid: Array | None
    #: Singular values of the scaled A under this share of the largest count as zero.
    rtol: Array  # (signals or 1,)
    #: None if A is taken as given. Otherwise its columns are scaled to unit length, but one that
    #: is marked here as of order one is never scaled up: a tiny one is only rounding.
    order_one: tuple[bool, ...] | None
    min_points: int
    shape: tuple[int, int]  # (m, n)
    #: The points that fit in memory at once. If fewer than m, A exists only block by block.
    block_length: int
    dtype: DType
    backend: Backend
    penalty: Rows | None
    #: Rows that hold at zero the unknowns which constraints have eliminated.
    eliminated: Rows | None
    #: The chain of solvers ignores these two. They are for `constraints` and `bounds`.
    constraints: Constraints | None
    bounds: Bounds | None

    _static = ("order_one", "min_points", "shape", "block_length", "dtype", "backend")

    @classmethod
    def given(
        cls, matrix: Any, shape: tuple[int, int], dtype: DType, rtol: float, backend: Backend
    ) -> Self:
        """The problem for a `matrix` that is taken as given, with no weights and as yet no b."""
        real = backend.finfo(dtype).real
        return cls(
            matrix=matrix,
            b=None,
            weights=Weights.identity(shape[0], real, backend),
            invalid=None,
            rtol=backend.full((1,), rtol, real),
            order_one=None,
            min_points=0,
            shape=shape,
            block_length=shape[0],
            dtype=dtype,
            backend=backend,
            **UNRESTRICTED,
        )

    def extra_rows(self) -> tuple[Rows, ...]:
        return tuple(filter(None, (self.penalty, self.eliminated)))

    def is_shared(self) -> bool:
        """Whether one factorisation serves every signal."""
        w = self.weights
        if self.block_length < self.shape[0]:
            return False
        extra = self.penalty and self.penalty[:3], self.eliminated
        return batch_size((self.matrix, w.valid, w.sigma, w.weights, self.rtol, extra)) == 1

    def rhs(self) -> Array:
        """b in the working precision, with zeros at the gaps."""
        return self.weights.zero_gaps(self.backend.cast(self.b, self.dtype))

    def excess(self, x: Array) -> Array:
        """A·x - b, with zeros at the gaps. It can be formed in place, unlike its negative."""
        return self.weights.zero_gaps(self.matrix.excess(x, self.backend.cast(self.b, self.dtype)))

    def column_floors(self) -> Array:
        """The least root mean square that each column counts as having, `(n,)`.

        There is none beside a penalty, which determines a term however little the data do.
        """
        floors = self.backend.asarray(list(map(float, self.order_one or ())), self.weights.dtype)
        return floors if self.penalty is None else 0 * floors

    def heaviest(self) -> Array:
        """The largest √weight of each signal's points, `(signals or 1, 1)`, as a constant."""
        backend = self.backend
        if self.weights.is_binary:
            return backend.full((1, 1), 1, self.weights.dtype)
        peaks = (largest(block.weights.sqrt()) for block in self._replace(matrix=None).blocks())
        return nonzero(backend.detach(functools.reduce(backend.xp.maximum, peaks)))

    def normalised_weights(self) -> tuple[Array, Array]:
        """√weight / `heaviest`, `(signals or 1, m)`, and the `heaviest`."""
        sqrt_weight = self.weights.sqrt(heaviest := self.heaviest())
        if sqrt_weight is None:
            sqrt_weight = self.backend.full((1, self.shape[0]), 1, heaviest.dtype)
        return sqrt_weight, heaviest

    def valid_points(self) -> Array:
        """`(signals, m)`."""
        backend, valid = self.backend, self.weights.valid
        valid = backend.full((1, 1), True, backend.xp.bool) if valid is None else valid
        return backend.xp.broadcast_to(valid, (self.b.shape[0], self.shape[0]))

    def weighted_residuals(self, coef: Array) -> tuple[Array, Array]:
        """√weight·(b - A·coef) / `heaviest` for one right-hand side, and the `heaviest`."""
        residual = -self.excess(coef[:, None, :])[:, 0, :]
        if self.weights.is_binary:
            return residual, self.heaviest()
        sqrt_weight, heaviest = self.normalised_weights()
        return sqrt_weight * residual, heaviest

    def reweighted(self, factors: Array) -> Self:
        """The same problem with each weight times its factor. A factor of zero makes a gap."""
        backend, weights = self.backend, self.weights
        kept, (sigma, given) = factors != 0, weights.given()
        if backend.may_any(~kept):
            valid = kept if weights.valid is None else kept & weights.valid
            weights = weights._replace(valid=valid, count=backend.count(valid))
            factors = backend.xp.where(kept, factors, 1)
        if sigma is not None:
            return self._replace(weights=weights._replace(sigma=sigma / backend.xp.sqrt(factors)))
        given = factors if given is None else given * factors
        return self._replace(weights=weights._replace(weights=given))

    # Sums over the points

    def blocks(self) -> Iterator[Self]:
        """The problem on each block of its points in turn."""
        m, n = self.shape
        if self.block_length == m:
            yield self
            return
        for points in slices_of(m, self.block_length):
            heed_interrupt()
            length = points.stop - points.start
            yield self._replace(
                matrix=self.matrix and self.matrix.block(points),
                b=None if self.b is None else self.b[..., points],
                weights=self.weights.block(points),
                shape=(length, n),
                block_length=length,
            )

    def sum_over_blocks(self, function: Callable[[Self], Any]) -> Any:
        add = functools.partial(tree_map, operator.add)
        return functools.reduce(add, map(function, self.blocks()))

    def squares(self, x: Array, *, gradient: bool = False) -> tuple[Array, Array]:
        """The rss, which must be in range, and on request half the gradient of the whole cost."""

        def of_block(block: LeastSquares) -> tuple[Array, Array | None]:
            weighted = excess = block.excess(x)
            if not block.weights.is_binary:
                weighted = block.weights.diagonal()[:, None, :] * excess
            return real_dot(weighted, excess), block.matrix.adjoint(weighted) if gradient else None

        rss, slope = self.sum_over_blocks(of_block)
        for rows in self.extra_rows() if gradient else ():
            slope = slope + rows.weight[..., None] * rows.matrix.adjoint(rows.excess(x))
        return rss, slope

    def residual_norm(self, x: Array) -> Array:
        """√rss, in any range."""

        def of_block(block: LeastSquares) -> Array:
            if block.weights.is_binary:
                return norm(block.excess(x))
            sqrt_weight, heaviest = block.normalised_weights()
            return norm(sqrt_weight[:, None, :] * block.excess(x)) * heaviest

        norms = list(map(of_block, self.blocks()))
        return norms[0] if len(norms) == 1 else norm(self.backend.xp.stack(norms, axis=-1))

    def penalty_at(self, x: Array) -> Array | None:
        if (rows := self.penalty) is None:
            return None
        weighted = rows.sqrt_weight[..., None] * rows.excess(x)
        return real_dot(weighted, weighted)

    def dense(self) -> Self:
        """The same problem with its matrix and its penalty as dense operators."""
        penalty = self.penalty and self.penalty._replace(matrix=self.penalty.matrix.dense())
        return self._replace(matrix=self.matrix.dense(), penalty=penalty)

    def stacked(self) -> Self:
        """The same problem with its extra rows as points of a dense matrix, as QR needs it."""
        if self.penalty is None and self.eliminated is None:
            return self
        problem = functools.reduce(type(self)._with_points, self.extra_rows(), self)
        return problem._replace(**UNRESTRICTED)

    def _with_points(self, rows: Rows) -> Self:
        backend, (m, n), weights = self.backend, self.shape, self.weights
        xp, matrix, below = backend.xp, self.matrix.dense(), rows.matrix.dense().columns
        p = below.shape[2]

        def join(upper: Array, lower: Array) -> Array:
            count = batch_size((upper, lower))
            parts = (
                xp.broadcast_to(a, (count, *upper.shape[1:-1], length))
                for a, length in ((upper, m), (backend.cast(lower, upper.dtype), p))
            )
            return xp.concat(list(parts), axis=-1)

        one, (sigma, given) = backend.full((1, 1), 1, weights.dtype), weights.given()
        if sigma is not None:
            sigma = join(sigma, 1 / rows.sqrt_weight)
        else:
            given = join(one if given is None else given, rows.weight)
        valid = None if weights.valid is None else join(weights.valid, one > 0)
        target = 0 * one[None, ...] if rows.target is None else rows.target
        return self._replace(
            matrix=matrix._replace(columns=join(matrix.columns, below)),
            b=join(backend.cast(self.b, self.dtype), target),
            weights=weights._replace(valid=valid, sigma=sigma, weights=given),
            order_one=self.order_one if self.penalty is None else (False,) * n,
            shape=(m + p, n),
            block_length=m + p,
        )

    def _signal_bytes(self) -> int:
        """Those of A and b, which any signal may come to need a copy of."""
        (m, n), k = self.shape, 0 if self.b is None else self.b.shape[1]
        itemsize = self.backend.finfo(self.dtype).itemsize
        width = getattr(self.matrix, "width", n)
        return itemsize * (self.block_length + min(m, n)) * (k + width)


UNRESTRICTED: dict[str, Any] = dict.fromkeys(("penalty", "eliminated", "constraints", "bounds"))


class Solution(NamedTuple):
    """Rows for each signal, or one for all. A failed signal holds zeros, never NaN.

    From the chain of solvers, the first six fields also have an axis for the right-hand sides.
    Those before `count` are the ones that a failure zeroes.
    """

    coef: Array  # (signals, n), in the working basis
    rss: Array
    residual_norm: Array  # √rss, which stays in range where rss does not
    data_norm: Array  # ‖√W·y‖; a robust loss or a penalty adjusts it at the end, as in `rounding`
    #: ‖√W·(y - its weighted mean)‖, for R². It is zero for a constant y.
    total_norm: Array
    penalty: Array | None  # its share of `cost`
    factor: Any  # a `Factor`
    rank: Array
    #: The trace of the hat matrix, if it is not the rank. With constraints alone it is an integer.
    edf: Array | None
    count: Array  # of the points used
    status: Array
    cost: Array | None = None  # if it is not the rss
    sigma_hat: Array | None = None  # if it is not √(rss / dof); negative if it is unknown
    iterations: Array | None = None
    alpha: Array | None = None
    outliers: Array | None = None  # (signals, points)
    scale: Array | None = None  # of the residuals of a robust loss
    undetermined: Array | None = None  # which parameters of a nonlinear fit are, (signals, n)
    low: Array | None = None  # what `coef` misses, after refinement in doubled precision
    #: Of the polynomials that `coef` multiplies, where each signal may have its own.
    domain: Range | None = None
    #: What a loss has found out at the optimum, and its derivatives need.
    state: Any = None

    @classmethod
    def blank(cls, factor: Any, rank: Array, count: Array, status: Array) -> "Solution":
        """With no coefficients and no sums yet."""
        return cls(None, None, None, None, None, None, factor, rank, None, count, status)

    def squeezed(self) -> "Solution":
        """Without the axis of right-hand sides, when there is only one."""
        return Solution._make([a if a is None else a[:, 0, ...] for a in self[:6]] + [*self[6:]])


def measured(problem: LeastSquares, solution: Solution) -> Solution:
    """The solution with the rss of the points alone, and with any penalty and edf."""
    length, edf = problem.residual_norm(solution.coef), None
    if problem.penalty is not None:
        edf = solution.factor.hat_trace(problem, solution.rank)
    penalty = problem.penalty_at(solution.coef)
    return solution._replace(rss=length * length, residual_norm=length, penalty=penalty, edf=edf)


def default_rtol(terms: int, eps: float) -> float:
    """How far rounding may move a singular value, when the columns have unit length.

    Unlike NumPy's tolerance it does not grow with the points: the rounding of a column does not.
    """
    return 4 * (terms + 2) * eps


def normalise(b: Array, backend: Backend) -> tuple[Array, Array]:
    """Each row divided by its largest magnitude, and that magnitude as a constant."""
    scale = as_divisor(backend.detach(largest(b)), backend)
    return b / scale, scale
