"""What a stored fit holds so that joins, arithmetic and edits show afterwards.

xarray does the same to every variable of a Dataset, but keeps the attributes of the first operand
alone. So each signal stores a number k, and k times each number h that the attributes imply. Their
ratio is still h after any linear combination of results that agree in h, and only then. k depends
on the coefficients, so that it does not cancel in a difference.

k² is stored too. It is still the square of k only if the signal was not scaled or combined with
another, which would leave its errors untrue.

This is a stored format: a name here may be added to, but never changed.
"""

import math

from .._arrays import widest_float
from .._backend import Array, backend_of
from .._distributed import distributed
from .._linalg.status import has_failed
from .fit import Fit

KEY, KEY_SQUARED = "part_key", "part_key_squared"
#: k times a checksum of the attributes that `predict` reads, and k times `storage.SQUARES`.
KEYED_FORM, KEYED_SQUARES = "part_keyed_form", "part_keyed_squares"
#: The `Fit`'s |t|, and the degrees of freedom of its tests.
T_VALUES, TEST_DOF = "part_t", "part_dof"
NAMES = KEY, KEY_SQUARED, KEYED_FORM, KEYED_SQUARES, T_VALUES, TEST_DOF
#: In place of an infinite t or dof, for which NumPy would warn when results are subtracted.
INFINITE = -1

# Keys and checksums are whole numbers under this, which single precision holds exactly.
LIMIT = 2**24
# A quotient, a square or a conversion rounds once. This also covers a few operations on results.
_ROUNDINGS = 8


@distributed
def checks_of(self: Fit) -> tuple[Array, ...]:
    """`T_VALUES`, `TEST_DOF`, `KEY` and `KEY_SQUARED`, which are NaN for a failed signal."""
    backend, t = backend_of(self.status), self.tvalues
    with backend.active():
        xp, wide, failed = backend.xp, widest_float(backend), has_failed(self.status)
        dof = self.dof if self._scaled else backend.full(failed.shape, INFINITE, wide)
        dof, key = (
            xp.where(failed, math.nan, a) for a in (backend.cast(dof, wide), _key(self.coef))
        )
        return _finite(xp.abs(t)), dof, key, key * key


def _key(coef: Array) -> Array:
    """It changes smoothly, so that fits which differ by rounding have nearly equal keys."""
    backend, n = backend_of(coef), coef.shape[-1]
    xp, wide = backend.xp, widest_float(backend)
    if backend.finfo(coef.dtype).is_complex:
        coef = xp.real(coef) / 2 + xp.imag(coef) / math.pi
    # Unequal weights, so that it matters which term has which coefficient.
    weights = backend.asarray([1 / (n * math.sqrt(k + 2)) for k in range(n)], wide)
    total = xp.sum(backend.cast(coef, wide) * weights, axis=-1)
    size = xp.where(xp.isfinite(total) & (total != 0), xp.abs(total), 1)
    phase = 16 * xp.log(size) + backend.cast(total < 0, wide)
    return xp.round(LIMIT / 4 * (2 + xp.sin(phase)))


def contradicts(keyed: Array, key: Array, value: Array | float) -> Array:
    """Whether `keyed` is not `key` times `value`. It is false if any of them is NaN."""
    eps = backend_of(keyed).finfo(keyed.dtype).eps
    # Half the digits, since a sum over many signals rounds often and a difference cancels.
    allowed = eps**0.5 * abs(key) + _ROUNDINGS * eps * LIMIT
    return abs(keyed - key * value) > allowed * abs(value)


def t_values(coef: Array, stderr: Array, stored: Array, key: Array, key_squared: Array) -> Array:
    """|t| where the `Fit` had one, and nothing has changed it since; otherwise NaN."""
    backend = backend_of(coef)
    xp, t = backend.xp, abs(coef) / stderr
    # In single precision, which a result may have had before it was joined to others.
    slack = _ROUNDINGS * backend.finfo(xp.float32).eps
    same = abs(_finite(t) - stored) <= slack * abs(stored)
    slack = _ROUNDINGS * backend.finfo(key_squared.dtype).eps
    alone = (abs(key * key - key_squared) <= slack * key_squared) & (key > 0)
    t = xp.where(stored == INFINITE, math.inf, stored)
    return backend.cast(xp.where(same & alone, t, math.nan), coef.dtype)


def _finite(size: Array) -> Array:
    return backend_of(size).xp.where(size == math.inf, INFINITE, size)
