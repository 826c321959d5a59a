"""The problem that every solver takes, and the solution that it returns."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

from .._arrays import as_divisor, largest
from .._backend import Array, Backend, DType, Node, batch_size, heed_interrupt, slices_of, tree_map
from .._data import Weights
from .matrices import Matrix


class LeastSquares(Node):
    """Minimise ‖√W·(b - A·x)‖, for each signal of a tile and each of its k right-hand sides."""

    matrix: Matrix
    #: bᵀ, `(signals, k, m)`, with anything at the gaps. None is the identity, whose x is A⁺.
    b: Array | None
    weights: Weights
    #: The signals that are already known to be `NONFINITE`.
    invalid: Array | None
    #: Singular values of the scaled A under this share of the largest count as zero.
    rtol: Array  # (signals or 1,)
    #: None if A is taken as given. Otherwise its columns are scaled to unit length, but one that
    #: is marked here as bounded is never scaled up past a constant of one: it may be only noise.
    bounded: tuple[bool, ...] | None
    min_points: int
    shape: tuple[int, int]  # (m, n)
    #: The points that fit in memory at once. If fewer than m, A exists only block by block.
    block_length: int
    dtype: DType
    backend: Backend
    #: Whether the solution is to have a `total_norm`.
    centred: bool = False
    _static = ("bounded", "min_points", "shape", "block_length", "dtype", "backend", "centred")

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
            bounded=None,
            min_points=0,
            shape=shape,
            block_length=shape[0],
            dtype=dtype,
            backend=backend,
        )

    def is_shared(self) -> bool:
        """Whether one factorisation serves every signal."""
        w = self.weights
        if self.block_length < self.shape[0]:
            return False
        arrays = self.matrix.columns, w.valid, w.sigma, w.weights, self.rtol
        return batch_size(arrays) == 1

    def rhs(self) -> Array:
        """b in the working precision, with zeros at the gaps."""
        return self.weights.zero_gaps(self.backend.cast(self.b, self.dtype))

    def misfit(self, x: Array) -> tuple[Array, Array]:
        """A·x - b with zeros at the gaps, and W times that."""
        backend, weights, b = self.backend, self.weights, self.backend.cast(self.b, self.dtype)
        negated = weights.zero_gaps(backend.subtract_at(self.matrix.apply(x, like=b), ..., b))
        return negated, negated if weights.is_binary else weights.diagonal()[:, None, :] * negated

    def column_floors(self) -> Array:
        """The least root mean square that each column counts as having, `(n,)`."""
        return self.backend.asarray(list(map(float, self.bounded or ())), self.weights.dtype)

    def blocks(self) -> Iterator[Self]:
        """The problem on each block of points in turn."""
        m, n = self.shape
        if self.block_length == m:
            yield self
            return
        for points in slices_of(m, self.block_length):
            heed_interrupt()
            length = points.stop - points.start
            yield self._replace(
                matrix=self.matrix.block(points),
                b=None if self.b is None else self.b[..., points],
                weights=self.weights.block(points),
                shape=(length, n),
                block_length=length,
            )

    def sum_over_blocks(self, function: Callable[[Self], Any]) -> Any:
        add = functools.partial(tree_map, operator.add)
        return functools.reduce(add, map(function, self.blocks()))

    def footprint(self, vectors: int, matrices: int = 0) -> int:
        """Bytes per signal, for that many vectors per right-hand side and copies of A."""
        (m, n), k = self.shape, 0 if self.b is None else self.b.shape[1]
        elements = (self.block_length + min(m, n)) * (vectors * k + matrices * n)
        return self.backend.finfo(self.dtype).itemsize * elements


class Solution(NamedTuple):
    """Rows for each signal, or one for all. A failed signal holds zeros, never NaN."""

    x: Array  # (signals, k, n)
    factor: Array  # Sᵀ, (signals, rank or more, n), with (AᴴWA)⁺ = S·Sᴴ
    rss: Array  # (signals, k)
    residual_norm: Array  # √rss, which stays in range where rss does not
    rank: Array
    status: Array
    count: Array  # of the valid points
    #: ‖√W·(b - its weighted mean)‖, `(signals, k)`; -1 where the solver's sums do not give it.
    total_norm: Array | None = None


def default_rtol(terms: int, eps: float) -> float:
    """How far rounding may move a singular value, when the columns have unit length.

    Unlike NumPy's tolerance it does not grow with the points: the rounding of a column does not.
    """
    return 4 * (terms + 2) * eps


def normalise(b: Array, backend: Backend) -> tuple[Array, Array]:
    """Each row over its largest magnitude, and that magnitude as a constant."""
    scale = as_divisor(backend.detach(largest(b)), backend)
    return b / scale, scale
