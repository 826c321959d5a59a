"""Variable projection, for a model Σ cₖ·φₖ(x, θ) that is linear in its multipliers c.

At each trial θ, the best c comes from a linear fit. The residual is then orthogonal to every φₖ, so
a Gauss-Newton step in (c, θ) that leaves c undamped moves θ as a step of the reduced problem does.
The ordinary solver therefore serves, with `project` before each evaluation. Golub and Pereyra,
SIAM J. Numer. Anal. 10 (1973).
"""

from .._arrays import batch_last
from .._backend import Array, backend_of
from .._data import Samples
from .._linalg.chain import solve
from .._linalg.least_squares import LeastSquares, default_rtol
from .._linalg.operators import DenseOperator
from .model import Model
from .problem import NonlinearProblem, NonlinearTile, Plan


def project(tile: NonlinearTile, theta: Array) -> Array:
    """θ with the best multipliers for any linear terms."""
    backend, linear = backend_of(theta), tile.model.linear
    if not linear:
        return theta
    xp = backend.xp
    terms = xp.stack(
        [tile.at_points(t) for t in tile.model.terms(tile.x, tile.parameters(theta))], axis=1
    )
    terms = backend.detach(terms)
    weight = tile.sqrt_weight[:, None, :]
    rtol = default_rtol(linear, backend.finfo(theta.dtype).eps)
    problem = LeastSquares.given(
        DenseOperator(columns=terms * weight), (terms.shape[2], linear), theta.dtype, rtol, backend
    )
    problem = problem._replace(b=tile.y[:, None, :] * weight, order_one=(False,) * linear)
    multipliers = solve(problem, "qr").coef[:, 0, :]
    return xp.concat([batch_last(multipliers), theta[linear:, :]])


def separable_problem(
    model: Model,
    samples: Samples,
    plan: Plan,
    start: Array,
    lower: Array | None = None,
    upper: Array | None = None,
) -> NonlinearProblem:
    """A problem from the start and bounds of the nonlinear parameters alone."""
    backend = backend_of(start)

    def extend(rows: Array | None, value: float) -> Array | None:
        if rows is None:
            return None
        return backend.xp.concat(
            [backend.full((rows.shape[0], model.linear), value, rows.dtype), rows], axis=1
        )

    return NonlinearProblem(
        model=model,
        samples=samples,
        start=extend(start, 0),
        lower=extend(lower, -float("inf")),
        upper=extend(upper, float("inf")),
        scale=None,
        rounding=None,
        plan=plan,
    )
