"""A kernel cannot tell a flushed number from zero, so array code looks where there may be one."""

from .._arrays import largest
from .._backend import Array, backend_of
from .._data import Observations, Samples
from .._linalg.status import Status, has_failed
from .._linalg.subnormals import lost_to_flushing
from .._result import Estimate

_BYTES_PER_POINT = 32  # y with its gaps filled, its bit patterns and a few masks


def is_faint(samples: Samples) -> Array:
    """Whether all of a signal is under the bound of `lost_to_flushing`. The solver has its peak."""
    y = Observations.of(samples).y()
    info = backend_of(y).finfo(y.dtype)
    return largest(y)[:, 0] < info.tiny / info.eps


def mark_flushed(samples: Samples, estimate: Estimate, faint: Array, unfinished: Array) -> Estimate:
    """The statuses that array code gives. Only the signals that are `faint` are read again."""
    backend = backend_of(faint)
    if backend.bit_patterns(estimate.coef) is None:
        return estimate

    def judge(rows: tuple[Samples, Array, Array]) -> Array:
        points, status, going = Observations.of(rows[0]), *rows[1:]
        lost = lost_to_flushing(points.y(), points.weights.valid)
        assert lost is not None
        marked = lost & ~going & ~has_failed(status)
        return backend.xp.where(marked, int(Status.OUT_OF_RANGE), status)

    batch, size = (samples, estimate.status, unfinished), _BYTES_PER_POINT * samples.y.shape[1]
    return estimate._replace(status=backend.apply_where(faint, judge, batch, estimate.status, size))
