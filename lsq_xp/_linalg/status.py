"""The outcome of each signal, and the warning that sums them up."""

import enum
import sys
import warnings

from .._backend import Array, backend_of, in_a_task


class Status(enum.IntEnum):
    """The outcome of one signal. Where several apply, the highest wins."""

    #: The answer is right.
    OK = 0
    #: The curve is right, but a reported coefficient overflows or underflows its dtype.
    OUT_OF_RANGE = 1
    #: The data do not determine every coefficient; the answer is one least-squares solution.
    RANK_DEFICIENT = 2
    #: The answer is the best found so far.
    NOT_CONVERGED = 3
    #: Fewer points than terms; the answer is NaN.
    TOO_FEW_POINTS = 4
    #: A point in use is infinite or has an invalid weight; the answer is NaN.
    NONFINITE = 5


class FitWarning(UserWarning):
    """Some signals got an answer that is neither `OK` nor NaN."""


#: Marks a signal that a route could not settle, and left to the next. Users never see it.
PENDING = -1

_REMEDIES = {
    Status.OUT_OF_RANGE: "the curve is right; for the coefficients, set origin or use other units",
    Status.RANK_DEFICIENT: "the solution is not unique; use fewer terms or more distinct points",
    Status.NOT_CONVERGED: "try a better start, bounds, or a larger max_iter",
}


def status_from(*conditions: tuple[Array, int]) -> Array:
    """`OK`, or the code of the last condition that holds."""
    backend = backend_of(conditions[0][0])
    status = backend.zeros((), backend.xp.int32)
    for condition, code in conditions:
        status = backend.fill(condition, int(code), status)
    return status


def has_failed(status: Array) -> Array:
    """Whether the answer is NaN."""
    return status >= int(Status.TOO_FEW_POINTS)


def is_doubtful(status: Array) -> Array:
    """Whether there is an answer that is not `OK`, or none yet."""
    return (status != int(Status.OK)) & ~has_failed(status)


def nan_where_failed(status: Array, values: Array) -> Array:
    """Blank the failed signals. Done last, it keeps NaN out of every gradient."""
    failed = has_failed(status)[(..., *[None] * (values.ndim - status.ndim))]
    backend = backend_of(values)
    if not backend.maybe_any(failed) and failed.shape[0] == values.shape[0]:
        return values
    return backend.fill(failed, float("nan"), values)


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


def warn_of(status: Array, what: str = "signals", unconverged: str | None = None) -> None:
    """Issue one `FitWarning` for all the doubtful answers of an eager call."""
    backend = backend_of(status)
    if in_a_task() or not backend.is_concrete(status) or not backend.any(is_doubtful(status)):
        return
    counts = count_by_status(status)
    total = sum(counts.values())
    remedies = _REMEDIES | ({Status.NOT_CONVERGED: unconverged} if unconverged else {})
    parts = [
        f"{counts[code]:,} of {total:,} {what} are {code.name}: {remedy}"
        for code, remedy in remedies.items()
        if code in counts
    ]
    warnings.warn(". ".join(parts) + ". See `status`.", FitWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    """The `stacklevel`, for the calling function, of the first frame outside this package."""
    package = __name__.partition(".")[0]
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        level, frame = level + 1, frame.f_back
    return level
