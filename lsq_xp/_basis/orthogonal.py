"""Polynomials that are orthonormal on each signal's own points and weights.

They come from Stieltjes's procedure (Gautschi, Orthogonal Polynomials, section 2.2).
"""

from collections.abc import Callable
from typing import Any

from .._arrays import from_rows, nonzero, norm, to_rows
from .._backend import Array, DType, Reading, Step, backend_of, compiled, host, tree_map
from .._checks import check_degree
from .._data import Coordinate, Observations, Predictors, Samples, own_range, place
from .base import Basis, check_name
from .binding import BatchSpec, Binding
from .recurrence import Interval, clenshaw
from .working import WorkingBasis, combine


class Orthogonal(Basis):
    """Polynomials p₀ … p_degree with Σ w·pᵢpⱼ = δᵢⱼ on the points that each signal uses.

    A fit finds them, and its `basis` can then be evaluated anywhere. Each has a positive leading
    coefficient. Terms that a signal has too few distinct points for are zero.

    Parameters
    ----------
    degree : int
    name : str, optional
        A prefix for the labels of the terms.
    """

    degree: int
    _found: "OrthogonalBasis | None"  # with the batch axes of the fit
    _static = ("degree",)

    def __init__(self, degree: int, *, name: str | None = None) -> None:
        self.__setstate__(
            {"degree": check_degree("degree", degree), "_found": None, "name": check_name(name)}
        )

    def __repr__(self) -> str:
        return f"Orthogonal({self.degree}{self._name_argument()})"

    def _own_labels(self) -> tuple[str, ...]:
        return tuple(f"p{k}" for k in range(self.degree + 1))

    def _constant(self) -> int:
        return 0

    def _own_batches(self) -> dict[str, tuple[int, ...]]:
        return {} if self._found is None else {"Orthogonal": tuple(self._found.beta.shape[:-1])}

    def _with_operands(self, part: Callable[[Array, int], Any]) -> Basis:
        return tree_map(lambda a: part(a, 1), self)

    def _working_basis(self, spec: BatchSpec) -> "OrthogonalBasis":
        self._need_one_predictor(spec)
        if self._found is None:
            raise ValueError(
                "Orthogonal has no terms until a fit has found them; use the fit's own `basis`"
            )
        found, unit = self._found, self._units and self._units[0]
        if unit and spec.unit and unit != spec.unit:

            def convert(end: Coordinate) -> Coordinate:
                reading = Reading(end.values, end.low, unit=unit).to(spec.unit, "basis", "x")
                return place(reading, spec.backend, end.dtype)

            lower, upper = convert(found.interval.lower), convert(found.interval.upper)
            found = found._replace(interval=Interval(lower=lower, upper=upper))
        rows = tree_map(lambda a: to_rows(host.move(a, spec.backend), spec.batch), found)
        return spec.backend.take_rows(rows)

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        if self._found is not None:
            working = self._working_basis(binding)
            same = self._units in (None, (binding.unit,))
            return working, self if same else self._with(working, binding.batch)
        self._need_one_predictor(binding)
        working = orthogonalise(binding.samples, degree=self.degree)
        return working, self._with(working, binding.batch)

    def _with(self, working: "OrthogonalBasis", batch: tuple[int, ...]) -> "Orthogonal":
        return self._replace(_found=tree_map(lambda a: from_rows(a, batch), working))


class OrthogonalBasis(WorkingBasis):
    """p₀ = γ₀ and pₖ₊₁ = γₖ₊₁·((z - αₖ)·pₖ - βₖ·pₖ₋₁), where γ is 1 / β, or 0 if β is."""

    interval: Interval
    alpha: Array  # (signals, terms)
    beta: Array

    @property
    def order_one(self) -> tuple[bool, ...]:
        return (False,) * self.beta.shape[-1]

    def constant_term(self) -> Array:
        return 1 / nonzero(self.beta[:, :1])

    def _recurrence(self, real: DType) -> tuple[Array, ...]:
        """γₖ₊₁, αₖ and βₖ, each `(terms, signals, 1)`, and p₀."""
        backend = backend_of(self.beta)
        xp = backend.xp
        alpha, beta = (
            backend.cast(xp.matrix_transpose(a)[..., None], real) for a in (self.alpha, self.beta)
        )
        gain = backend.keep(beta > 0, 1 / nonzero(beta))
        return xp.concat([gain[1:, ...], xp.zeros_like(gain[:1, ...])]), alpha, beta, gain[0, ...]

    def columns(self, x: Predictors, real: DType) -> Array:
        z = self.interval.map(x[0], real)
        backend, (*rows, first) = backend_of(z), self._recurrence(real)

        def next_term(previous: Array, _: Array, gain: Any, alpha: Any, beta: Any) -> Any:
            return gain * (z - alpha), (gain * beta) * previous

        zero, rows = backend.xp.zeros_like(z), [a[: a.shape[0] - 1, ...] for a in rows]
        return backend.recurrence(next_term, zero, zero + first, *rows)[1:, ...]

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        backend = backend_of(coef)
        xp, real = backend.xp, backend.finfo(coef.dtype).real
        if order == 0:
            # Sum the columns as the fit computed them. Clenshaw's recurrence rounds differently.
            return combine(coef, self.columns(x, real))
        gain, alpha, beta, first = self._recurrence(real)
        later = xp.concat([(gain * beta)[1:, ...], xp.zeros_like(gain[:1, ...])])
        downward = (xp.flip(a, axis=0) for a in (gain, later, alpha))
        return first * clenshaw(coef, self.interval, x[0], order, *downward)


@compiled
def orthogonalise(samples: Samples, *, degree: int) -> OrthogonalBasis:
    footprint = 10 * samples.y.shape[1] * backend_of(samples.y).finfo(samples.dtype).itemsize
    return backend_of(samples.y).map_differentiable(
        lambda tile: stieltjes(Observations.of(tile), degree), samples, footprint
    )


def stieltjes(
    points: Observations, degree: int, interval: Interval | None = None
) -> OrthogonalBasis:
    """Run the recurrence on the vectors √w·pₖ, taking each α and β from their inner products.

    Gautschi, Orthogonal Polynomials: Computation and Approximation, section 2.2.3. By default,
    z maps each signal's own range of x.
    """
    backend = backend_of(points.valid)
    xp, real = backend.xp, points.weights.dtype
    if interval is None:
        lower, upper = backend.detach(own_range(points))
        interval = Interval(lower=lower, upper=upper)
    if backend.may_any(points.invalid):
        points = Observations.of(points.samples.only(~points.invalid))
    x = tree_map(lambda a: backend.keep(points.valid, a), points.samples.x[0])
    z, count = backend.keep(points.valid, interval.map(x, real)), points.weights.count
    sqrt_weight, unit = points.sqrt_weight()
    length = norm(sqrt_weight)
    # Once the distinct points are used up, what is left of z·pₖ is only rounding.
    noise = backend.finfo(real).eps ** 0.75

    def next_term(state: tuple[Array, ...], at: Step) -> tuple[Array, ...]:
        previous, current, beta, alphas, betas = state
        following = z * current - beta[:, None] * previous
        alpha = backend.dot(following, current, -1)
        following = following - alpha[:, None] * current
        alphas, betas = (
            backend.assign(a, (at.j, ...), new) for a, new in ((alphas, alpha), (betas, beta))
        )
        square = backend.dot(following, following, -1)
        alive = (square > noise * noise) & (at.j + 1 < count)
        beta = xp.sqrt(xp.where(~alive, 1, square))
        following = following * backend.keep(alive, 1 / beta)[:, None]
        return current, following, backend.keep(alive, beta), alphas, betas

    blank = (backend.zeros((degree + 1, z.shape[0]), real) for _ in range(2))
    start = (
        xp.zeros_like(sqrt_weight),
        sqrt_weight / nonzero(length)[:, None],
        length * unit[:, 0],
        *blank,
    )
    *_, alphas, betas = backend.fori_loop(degree + 1, next_term, start)
    interval = tree_map(lambda a: backend.copy(xp.broadcast_to(a, (z.shape[0], 1))), interval)
    return OrthogonalBasis(
        interval=interval, alpha=xp.matrix_transpose(alphas), beta=xp.matrix_transpose(betas)
    )
