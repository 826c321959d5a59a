"""Sums up the statuses of a batch for people: in a warning, or in a `repr`."""

from .._backend import Array, backend_of, in_a_task
from .._warnings import warn
from .status import Status, is_doubtful

_REMEDIES = {
    Status.OUT_OF_RANGE: "a coefficient overflows or underflows; set origin or use other units",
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
