"""Polynomials that are orthonormal on each signal's own points and weights."""

from collections.abc import Callable
from typing import Any

from .._arrays import from_rows, largest, nonzero, norm, to_rows
from .._backend import Array, DType, Step, backend_of, compiled, host, tree_map
from .._checks import check_degree
from .._samples import Predictors, Samples, screen
from .base import Basis
from .form import Form, combine
from .recurrence import Interval, clenshaw
from .survey import Site, Survey, own_range


class Orthogonal(Basis):
    """Polynomials p₀ … p_degree with Σ w·pᵢpⱼ = δᵢⱼ on the points that each signal uses.

    A fit finds them, and its `basis` can then be evaluated anywhere. Each has a positive leading
    coefficient. Terms that a signal has too few distinct points for are zero.
    """

    degree: int
    _found: "OrthogonalForm | None"  # with the batch axes of the fit
    _static = ("degree",)

    def __init__(self, degree: int) -> None:
        self.__setstate__({"degree": check_degree("degree", degree), "_found": None})

    def __repr__(self) -> str:
        return f"Orthogonal({self.degree})"

    def _labels(self) -> tuple[str, ...]:
        return tuple(f"p{k}" for k in range(self.degree + 1))

    def _constant(self) -> int:
        return 0

    def _own_batches(self) -> dict[str, tuple[int, ...]]:
        return {} if self._found is None else {"Orthogonal": tuple(self._found.beta.shape[:-1])}

    def _with_parts(self, part: Callable[[Array, int], Any]) -> Basis:
        return tree_map(lambda a: part(a, 1), self)

    def _form(self, site: Site) -> Form:
        self._need_one_predictor(site)
        if self._found is None:
            raise ValueError(
                "Orthogonal has no terms until a fit has found them; use the fit's own `basis`"
            )
        rows = tree_map(lambda a: to_rows(host.move(a, site.backend), site.batch), self._found)
        return site.backend.all_rows(rows)

    def _bind(self, survey: Survey) -> tuple[Form, Basis]:
        if self._found is not None:
            return super()._bind(survey)
        self._need_one_predictor(survey)
        form = orthogonalise(survey.samples, degree=self.degree)
        return form, self._with(form, survey.batch)

    def _with(self, form: "OrthogonalForm", batch: tuple[int, ...]) -> "Orthogonal":
        return self._replace(_found=tree_map(lambda a: from_rows(a, batch), form))


class OrthogonalForm(Form):
    """p₀ = γ₀ and pₖ₊₁ = γₖ₊₁·((z - αₖ)·pₖ - βₖ·pₖ₋₁), where γ is 1 / β, or 0 if β is."""

    interval: Interval
    alpha: Array  # (signals, terms)
    beta: Array

    @property
    def bounded(self) -> tuple[bool, ...]:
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
        return backend.recur(next_term, zero, zero + first, *rows)[1:, ...]

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        backend = backend_of(coef)
        xp, real = backend.xp, backend.real_type(coef.dtype)
        if order == 0:
            # The very terms that were fitted: where rounding has bent them, Clenshaw's sum differs.
            return combine(coef, self.columns(x, real))
        gain, alpha, beta, first = self._recurrence(real)
        later = xp.concat([(gain * beta)[1:, ...], xp.zeros_like(gain[:1, ...])])
        downward = (xp.flip(a, axis=0) for a in (gain, later, alpha))
        return first * clenshaw(coef, self.interval, x[0], order, *downward)


@compiled
def orthogonalise(samples: Samples, *, degree: int) -> OrthogonalForm:
    footprint = 10 * samples.y.shape[1] * backend_of(samples.y).itemsize(samples.dtype)
    return backend_of(samples.y).map_smoothly(lambda t: stieltjes(t, degree), samples, footprint)


def stieltjes(samples: Samples, degree: int) -> OrthogonalForm:
    """Run the recurrence on the vectors √w·pₖ, taking each α and β from their inner products."""
    backend = backend_of(samples.y)
    xp, real = backend.xp, backend.real_type(samples.dtype)
    points = screen(samples.only(~screen(samples).spoiled))
    lower, upper = own_range(backend.detach(samples))
    interval = Interval(lower=lower, upper=upper)
    x = tree_map(lambda a: backend.keep(points.used, a), samples.x[0])
    z, count = backend.keep(points.used, interval.map(x, real)), points.tally()
    unit = nonzero(backend.detach(largest(points.root())))
    root = points.root(unit)
    length = norm(root)
    # Once the distinct points are used up, what is left of z·pₖ is only rounding.
    noise = backend.limits(real).eps ** 0.75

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
        beta = xp.sqrt(backend.fill(~alive, 1, square))
        following = following * backend.keep(alive, 1 / beta)[:, None]
        return current, following, backend.keep(alive, beta), alphas, betas

    blank = (backend.zeros((degree + 1, z.shape[0]), real) for _ in range(2))
    start = xp.zeros_like(root), root / nonzero(length)[:, None], length * unit[:, 0], *blank
    *_, alphas, betas = backend.sweep(degree + 1, next_term, start)
    interval = tree_map(lambda a: backend.own_rows(a, z.shape[0]), interval)
    return OrthogonalForm(
        interval=interval, alpha=xp.matrix_transpose(alphas), beta=xp.matrix_transpose(betas)
    )
