"""The residual and edf of a penalised problem for any α, from one decomposition of its matrices.

In the basis of Demmler and Reinsch (Numerische Mathematik 24, 1975) both AᴴWA and LᴴL are diagonal,
so a value of α costs each signal O(n). Neither product is formed: the basis comes from the QR
factorisation of [√W·A; √α·L], and the CS decomposition of the two blocks of Q.
"""

from typing import NamedTuple, Self

from .._arrays import adjoint, identity, multiply, norm, sum_of_squares
from .._backend import Array, backend_of
from .least_squares import LeastSquares, normalise
from .qr import Factorisation


class Spectrum(NamedTuple):
    """Each direction of that basis has a squared length of one, in the data plus the penalty."""

    in_data: Array  # (1, n)
    in_penalty: Array
    components: Array  # of √W·b over its `unit`, (signals, n)
    unexplained: Array  # the norm of the rest of it, (signals,)
    unit: Array

    @classmethod
    def of(cls, problem: LeastSquares, factorisation: Factorisation) -> Self:
        """For a shared problem with one right-hand side, and the factors of it `stacked`."""
        backend, (m, n), (factors, scaled) = problem.backend, problem.shape, factorisation
        transpose = backend.xp.matrix_transpose
        upper, lower = transpose(factors.q[..., :m]), transpose(factors.q[..., m:])
        # An SVD of one block cannot tell apart its singular values near one. The difference of the
        # two polar factors has the same vectors, and keeps them apart at both ends (Gawlik,
        # Nakatsukasa and Sutton, SIAM J. Matrix Anal. Appl. 39, 2018). The shift makes it definite.
        (isometry, cosines), (_, sines) = _polar(upper), _polar(lower)
        vectors = backend.svd(cosines - sines + 2 * identity(n, problem.dtype, backend))[0]
        directions = multiply(isometry, vectors)

        b, b_scale = normalise(problem.rhs(), backend)
        b = b if scaled.sqrt_weight is None else b * scaled.sqrt_weight[..., :m]
        components = multiply(b, backend.conj(directions))
        return cls(
            in_data=sum_of_squares(multiply(cosines, vectors), -2),
            in_penalty=sum_of_squares(multiply(sines, vectors), -2),
            components=backend.xp.abs(components[:, 0, :]),
            unexplained=norm(b - multiply(components, transpose(directions)))[:, 0],
            unit=(b_scale[..., 0] * scaled.weight_scale)[:, 0],
        )

    def at(self, ratio: Array) -> tuple[Array, Array]:
        """√rss and edf for `ratio` `(signals or 1,)` times the α that was factorised."""
        xp, penalised = backend_of(ratio).xp, ratio[:, None] * self.in_penalty
        total = self.in_data + penalised
        squares = self.unexplained**2 + sum_of_squares(penalised / total * self.components, -1)
        return xp.sqrt(squares) * self.unit, xp.sum(self.in_data / total, axis=-1)


def keeps_full_rank(problem: LeastSquares, factorisation: Factorisation, ratio: Array) -> Array:
    """Whether the rank is sure to be full for any α within that `ratio` of the one factorised.

    With columns of unit length, σ_max is at most √n, and σ_min falls by at most √ratio.
    """
    xp, n, (factors, scaled) = problem.backend.xp, problem.shape[1], factorisation
    cond2 = n * xp.sum(sum_of_squares(factors.inverse, -1), axis=-1)
    return scaled.finite & (factors.rank == n) & (cond2 * ratio * problem.rtol**2 < 1)


def _polar(a: Array) -> tuple[Array, Array]:
    """A = W·H, where W keeps lengths on the range of H, and H is positive semidefinite."""
    backend, (count, m, n) = backend_of(a), a.shape
    if m < n:  # the SVD takes no wide matrix, and rows of zeros do not change H
        a = backend.xp.concat([a, backend.zeros((count, n - m, n), a.dtype)], axis=1)
    u, sigma, vh = backend.svd(a)
    return multiply(u[:, :m, :], vh), multiply(adjoint(vh) * sigma[:, None, :], vh)
