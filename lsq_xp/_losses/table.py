"""The losses of linear and nonlinear fits. A new one is a class here, and an entry of `LOSSES`.

A fit minimises Σ 2ρ(r) over its weighted residuals r, and ψ = ρ'. A robust loss departs from
r² / 2 at a limit, which is its tuning constant times the scale of the residuals. Huber and
Ronchetti, Robust Statistics, chapter 7.
"""

from dataclasses import dataclass
from typing import ClassVar

from .._arrays import nonzero
from .._backend import Array, backend_of


@dataclass(frozen=True)
class Loss:
    """Each method takes the residuals `(signals, points)` and the limit `(signals or 1, 1)`.

    Scaling both by one factor must scale ψ by that factor.
    """

    #: q. Points above the curve weigh 2q, and those below 2(1 - q).
    quantile: float = 0.5

    #: The limit in scales, or None if the loss has no scale.
    tuning: ClassVar[float | None] = None
    #: In roundings of the curve, the least that the scale of a nonlinear fit is taken to be. On
    #: exact data the median residual may be zero.
    least_scale: ClassVar[int] = 0
    #: Whether one weighted solve minimises it.
    is_quadratic: ClassVar[bool] = False
    #: Whether the optimum is least squares with the final weights, and has those errors.
    is_least_squares: ClassVar[bool] = False
    #: Whether ψ is continuous. Otherwise the fit is a linear programme.
    is_smooth: ClassVar[bool] = True
    #: Whether ψ is constant beyond the limit, so that moving an outlier only shifts the cost.
    has_linear_tails: ClassVar[bool] = False
    #: For a loss with many minima, the convex one from whose optimum the search starts.
    starts_from: ClassVar["Loss | None"] = None
    #: Whether it is the deviance of counts, which is no function of the residual alone.
    of_counts: ClassVar[bool] = False

    @property
    def is_robust(self) -> bool:
        """Whether it has a limit, and so a scale."""
        return self.tuning is not None

    @property
    def is_convex(self) -> bool:
        return self.starts_from is None

    @property
    def stages(self) -> tuple["Loss", ...]:
        """The losses to minimise in turn."""
        return (self,) if self.starts_from is None else (*self.starts_from.stages, self)

    def at_quantile(self, quantile: float) -> "Loss | None":
        """The form of this loss that follows a quantile, if it has one."""
        return None

    def cost(self, residual: Array, limit: Array) -> Array:
        """2ρ(r), which is r² where the loss is that of least squares."""
        raise NotImplementedError

    def weight(self, residual: Array, limit: Array) -> Array:
        """ψ(r) / r."""
        raise NotImplementedError

    def curvature(self, residual: Array, limit: Array) -> Array:
        """ψ'(r)."""
        raise NotImplementedError


class AsymmetricSquares(Loss):
    """Newey and Powell, Econometrica 55 (1987). A residual up to the limit counts as below."""

    is_least_squares = True

    def cost(self, residual: Array, limit: Array) -> Array:
        return self.weight(residual, limit) * residual * residual

    def weight(self, residual: Array, limit: Array) -> Array:
        above = backend_of(residual).cast(residual > limit, residual.dtype)
        return 2 * (above * self.quantile + (1 - above) * (1 - self.quantile))

    def curvature(self, residual: Array, limit: Array) -> Array:
        return self.weight(residual, limit)


class Squares(AsymmetricSquares):
    is_quadratic = True

    def at_quantile(self, quantile: float) -> Loss:
        return AsymmetricSquares(quantile)


class Absolute(Loss):
    """Quantile regression. Koenker and Bassett, Econometrica 46 (1978)."""

    is_smooth = False

    def at_quantile(self, quantile: float) -> Loss:
        return Absolute(quantile)

    def cost(self, residual: Array, limit: Array) -> Array:
        return backend_of(residual).xp.abs(self.tilted(residual))

    def tilted(self, residual: Array) -> Array:
        """Each residual times the weight of its side."""
        if (q := self.quantile) == 0.5:
            return residual
        return backend_of(residual).xp.where(residual > 0, 2 * q * residual, 2 * (1 - q) * residual)


class Huber(Loss):
    """Quadratic up to the limit, and linear beyond. Huber, Ann. Math. Statist. 35 (1964)."""

    tuning = 1.345  # 95% efficient on normal noise
    least_scale = 2  # at a scale of zero, its steps would gain too little to be seen
    has_linear_tails = True

    def cost(self, residual: Array, limit: Array) -> Array:
        psi = self.weight(residual, limit) * residual
        return psi * (2 * residual - psi)

    def weight(self, residual: Array, limit: Array) -> Array:
        xp = backend_of(residual).xp
        size = xp.abs(residual)
        inside = size <= limit
        return xp.where(inside, 1, limit / xp.where(inside, 1, size))

    def curvature(self, residual: Array, limit: Array) -> Array:
        return backend_of(residual).cast(abs(residual) <= limit, residual.dtype)


class Bisquare(Loss):
    """With u = r / limit, ψ(r) = r·(1 - u²)² inside the limit, and zero beyond.

    Beaton and Tukey, Technometrics 16 (1974).
    """

    tuning = 4.685  # 95% efficient on normal noise
    least_scale = 16  # below this it would reject points for their rounding
    starts_from = Huber()

    def cost(self, residual: Array, limit: Array) -> Array:
        u2 = self._squared_share(residual, limit)
        return (limit * u2) * limit * (1 - u2 + u2 * u2 / 3)

    def weight(self, residual: Array, limit: Array) -> Array:
        rest = 1 - self._squared_share(residual, limit)
        return rest * rest

    def curvature(self, residual: Array, limit: Array) -> Array:
        u2 = self._squared_share(residual, limit)
        return (1 - u2) * (1 - 5 * u2)

    @staticmethod
    def _squared_share(residual: Array, limit: Array) -> Array:
        """u², up to one. A limit of zero keeps only the residuals that are zero."""
        backend = backend_of(residual)
        inside = backend.xp.abs(residual) <= limit
        share = backend.keep(inside, residual) / nonzero(limit)
        return backend.xp.where(inside, share * share, 1)


class Poisson(Loss):
    """The deviance of counts. Only a nonlinear fit takes it, and has its terms."""

    of_counts = True


LOSSES: dict[str, Loss] = {
    "l2": Squares(),
    "l1": Absolute(),
    "huber": Huber(),
    "bisquare": Bisquare(),
    "poisson": Poisson(),
}
