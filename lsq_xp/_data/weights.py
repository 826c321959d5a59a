"""The diagonal weight matrix W of each signal, with zeros at its gaps."""

from typing import Self

from .._arrays import largest, nonzero
from .._backend import Array, Backend, DType, Node, backend_of, tree_map


class Weights(Node):
    """Arrays are `(signals or 1, points)`. They stay as given until a block of them is needed."""

    #: The validity mask; None if no point is known to be missing.
    valid: Array | None
    sigma: Array | None
    weights: Array | None
    count: Array  # (signals or 1,), of the valid points
    dtype: DType
    _static = ("dtype",)

    @classmethod
    def identity(cls, points: int, dtype: DType, backend: Backend) -> Self:
        count = backend.full((1,), points, backend.xp.int32)
        return cls(valid=None, sigma=None, weights=None, count=count, dtype=dtype)

    @property
    def is_binary(self) -> bool:
        """Whether every valid point has weight one."""
        return self.sigma is None and self.weights is None

    def block(self, points: slice) -> Self:
        return tree_map(lambda a: a[:, points] if a.ndim == 2 else a, self)

    def zero_gaps(self, a: Array) -> Array:
        """`a` `(signals or 1, k, points)` with zeros at the gaps, even in place of NaN."""
        return a if self.valid is None else backend_of(a).keep(self.valid[:, None, :], a)

    def diagonal(self) -> Array:
        """The weights; None if all are one."""
        backend = backend_of(self.count)
        if self.is_binary:
            return None if self.valid is None else backend.cast(self.valid, self.dtype)
        sigma, weights = self.given()
        weights = backend.cast(weights if sigma is None else 1 / (sigma * sigma), self.dtype)
        return weights if self.valid is None else backend.keep(self.valid, weights)

    def sqrt(self, scale: Array | float = 1.0) -> Array:
        """√weight / `scale`, zero at the gaps in its derivatives too; None if all weigh one.

        Binary weights need no scale, and take none.
        """
        if self.is_binary:
            return self.diagonal()
        backend = backend_of(self.count)
        xp, (sigma, weights) = backend.xp, self.given()
        given = weights if sigma is None else sigma * scale
        given = given if self.valid is None else xp.where(self.valid, given, 1)
        values = backend.cast(xp.sqrt(given) / scale if sigma is None else 1 / given, self.dtype)
        return values if self.valid is None else backend.keep(self.valid, values)

    def normalised_sqrt(self) -> tuple[Array | None, Array | float]:
        """`sqrt` over its largest value, and that value `(signals or 1, 1)`, as a constant."""
        if self.is_binary:
            return self.diagonal(), 1.0
        scale = nonzero(backend_of(self.count).detach(largest(self.sqrt())))
        return self.sqrt(scale), scale

    def given(self) -> list[Array]:
        """sigma and weights, in their own precision where that is more than y's."""
        backend = backend_of(self.count)
        return [
            a if a is None or a.dtype == backend.xp.float64 else backend.cast(a, self.dtype)
            for a in (self.sigma, self.weights)
        ]
