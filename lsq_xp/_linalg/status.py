"""The outcome of each signal, and how a batch of them is summed up in a warning or a `repr`."""

import enum

from .._arrays import largest, per_signal
from .._backend import Array, backend_of, in_a_task
from .._warnings import warn


class Status(enum.IntEnum):
    """The outcome of one signal. Where several apply, the highest wins."""

    #: The answer is right.
    OK = 0
    #: The curve is right, but a reported coefficient, or y / sigma, is out of its dtype's range.
    OUT_OF_RANGE = 1
    #: The data do not determine every coefficient; the answer is one least-squares solution.
    RANK_DEFICIENT = 2
    #: The answer is the best found so far.
    NOT_CONVERGED = 3
    #: Fewer points than terms; the answer is NaN.
    TOO_FEW_POINTS = 4
    #: A point in use is infinite or has an invalid weight; the answer is NaN.
    NONFINITE = 5
    #: No coefficients meet the constraints and bounds; the answer is NaN.
    INFEASIBLE = 6


#: Marks a signal that a solver cannot vouch for, and leaves to the next. Users never see it.
REJECTED = -1


def status_from(*conditions: tuple[Array, int]) -> Array:
    """`OK`, or the code of the last condition that holds."""
    backend = backend_of(conditions[0][0])
    status = backend.zeros((), backend.xp.int32)
    for condition, code in conditions:
        status = backend.xp.where(condition, int(code), status)
    return status


def has_failed(status: Array) -> Array:
    """Whether the answer is NaN."""
    return status >= int(Status.TOO_FEW_POINTS)


def is_doubtful(status: Array) -> Array:
    """Whether there is an answer that is not `OK`."""
    return (status != int(Status.OK)) & ~has_failed(status)


def is_ok(status: Array) -> Array:
    with backend_of(status).active():
        return status == int(Status.OK)


def underflowed(values: Array, scaled: Array) -> Array:
    """Which `values` underflowed, though as `scaled` they stood above the rounding of the rest."""
    backend = backend_of(values)
    xp, limits = backend.xp, backend.finfo(values.dtype)
    noise = 8 * limits.eps * largest(scaled)
    return (xp.abs(values) < limits.tiny) & (xp.abs(scaled) > noise)


def mark_out_of_range(status: Array, lost: Array) -> Array:
    """Mark the `OK` signals whose reported coefficients were `lost` to overflow or underflow."""
    marked = lost & (status == int(Status.OK))
    return backend_of(status).xp.where(marked, int(Status.OUT_OF_RANGE), status)


def nan_where_failed(status: Array, values: Array) -> Array:
    """Blank the failed signals. Done last, it keeps NaN out of every gradient."""
    failed = per_signal(has_failed(status), values)
    backend = backend_of(values)
    if not backend.may_any(failed) and failed.shape[0] == values.shape[0]:
        return values
    return backend.xp.where(failed, float("nan"), values)


_REMEDIES = {
    Status.OUT_OF_RANGE: (
        "a coefficient, or y / sigma, overflows or underflows; set origin or use other units"
    ),
    Status.RANK_DEFICIENT: "the solution is not unique; use fewer terms or more distinct points",
    Status.NOT_CONVERGED: "try a better start, bounds, or a larger max_iter",
}


def count_by_status(status: Array) -> dict[Status, int]:
    backend = backend_of(status)
    with backend.active():
        counts = {code: int(backend.xp.count_nonzero(status == int(code))) for code in Status}
    return {code: count for code, count in counts.items() if count}


def summary_of(status: Array) -> str:
    """The batch and, where they can be read, the counts by status, for a `repr`."""
    if not hasattr(status, "shape"):
        return ""
    counts = count_by_status(status) if backend_of(status).is_concrete(status) else {}
    return f", batch={tuple(status.shape)}" + "".join(f", {c.name}={n}" for c, n in counts.items())


def warn_of(
    status: Array,
    what: str = "signals",
    *,
    unconverged: str = "",
    out_of_range: str = "",
    deficient: str = "",
) -> bool:
    """Warn once of the doubtful answers of an eager call. True if there may be any."""
    backend = backend_of(status)
    if in_a_task() or not backend.is_concrete(status):
        return True
    if not backend.any(is_doubtful(status)):
        return False
    counts = count_by_status(status)
    total = sum(counts.values())
    given = dict(zip(_REMEDIES, (out_of_range, deficient, unconverged), strict=True))
    parts = [
        f"{counts[code]:,} of {total:,} {what} are {code.name}: {given[code] or remedy}"
        for code, remedy in _REMEDIES.items()
        if code in counts
    ]
    warn(". ".join(parts) + ". See `status`.")
    return True
