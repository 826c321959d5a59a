"""A `Fit` for people: as text, and as a table. Only what is shown comes to the host."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from .._backend import HOST, Array, backend_of, data_frame
from .._linalg.status import Status, has_failed
from .errors import is_held
from .names import unique

_MEANINGS = {
    Status.OK: "solved",
    Status.OUT_OF_RANGE: "a coefficient overflows or underflows its dtype",
    Status.RANK_DEFICIENT: "the data do not determine every coefficient",
    Status.NOT_CONVERGED: "the answer is only the best found so far",
    Status.TOO_FEW_POINTS: "too few points to fit, so the answer is NaN",
    Status.NONFINITE: "an infinite value or an invalid weight or start, so the answer is NaN",
    Status.INFEASIBLE: "the constraints cannot be met, so the answer is NaN",
}
# A table of more terms than this shows only a few from each end.
_MOST_TERMS, _END_TERMS = 24, 5
_LONGEST_TITLE = 90
_DIGITS = 6


def summarise(fit: Any) -> str:
    backend, names, n = backend_of(fit.status), fit.names, fit.coef.shape[-1]
    if not backend.lazy and not is_readable(fit):
        raise TypeError("summary needs values, but this fit is being traced; return it first")
    measures = {"dof": fit.dof, "rss": fit.rss, "cost": fit.cost}
    optional = {"edf": fit._edf, "alpha": fit.alpha, "degree": fit.degree}
    measures |= {name: array for name, array in optional.items() if array is not None}
    measures["R²"] = fit.rsquared
    with backend.active():
        xp, terms = backend.xp, [fit.coef, fit.stderr]
        if fit._outliers is not None:
            samples = tuple(range(fit.status.ndim, fit._outliers.ndim))
            measures["outliers"] = xp.count_nonzero(fit._outliers, axis=samples)
        if single := math.prod(fit.status.shape) == 1:
            measures |= {"AIC": fit.aic, "BIC": fit.bic}
            terms += [fit.tvalues, fit.pvalues, fit._statistic(is_held)]
        if n > _MOST_TERMS:
            names = names[:_END_TERMS] + names[-_END_TERMS:]
            terms = [xp.concat([a[..., :_END_TERMS], a[..., -_END_TERMS:]], axis=-1) for a in terms]
    status, *arrays = to_host(fit, [fit.status, *terms, *measures.values()])
    terms = [a.reshape(-1, len(names)) for a in arrays[: len(terms)]]
    measures = {name: a.ravel() for name, a in zip(measures, arrays[len(terms) :], strict=True)}
    if HOST.xp.array_equal(measures["cost"], measures["rss"], True):
        del measures["cost"]

    what = _printable(repr(fit.basis)) if fit.basis else f"{n:,} parameter{'s' * (n != 1)}"
    what = what if len(what) <= _LONGEST_TITLE else f"{what[:_LONGEST_TITLE]}…"
    names = tuple(map(_printable, names))
    if single:
        return _of_one(what, Status(int(status.item())), names, n, terms, measures, fit._scaled)
    return _of_batch(what, status, names, n, terms, measures)


def is_readable(fit: Any) -> bool:
    """Whether the values are at hand: not lazy, traced, or replaced by a map over the pytree."""
    arrays = fit.status, fit.coef, fit.rss
    are_arrays = all(hasattr(a, "shape") and hasattr(a, "__getitem__") for a in arrays)
    return are_arrays and all(backend_of(a).is_concrete(a) for a in arrays)


def as_frame(fit: Any) -> Any:
    if not backend_of(fit.status).lazy and not is_readable(fit):
        raise TypeError("to_pandas needs values, but this fit is being traced; return it first")
    names, batch = fit.names, tuple(fit.status.shape)
    coef, stderr, *others = to_host(fit, [fit.coef, fit.stderr, fit.rss, fit.dof, fit.status])
    labels = unique([*names, *(f"{name}_stderr" for name in names), "rss", "dof", "status"])
    columns = [*coef.reshape(-1, len(names)).T, *stderr.reshape(-1, len(names)).T]
    return data_frame(dict(zip(labels, columns + [a.ravel() for a in others], strict=True)), batch)


def to_host(fit: Any, arrays: Sequence[Array]) -> list[Array]:
    """Arrays that come from a fit, which if it is lazy is computed once for them all."""
    if fit._chunks is not None:
        arrays = fit._chunks.compute(arrays)
    with backend_of(arrays[0]).active():
        return [backend_of(a).to_host(a) for a in arrays]


def _of_one(
    what: str,
    status: Status,
    names: Sequence[str],
    n: int,
    terms: list[Array],
    measures: dict[str, Array],
    scaled: bool,
) -> str:
    head = [f"Fit of {what}", f"Status {status.name}: {_MEANINGS[status]}"]
    if has_failed(status):
        return "\n".join(head)
    rows = []
    for name, value, error, t, p, held in zip(names, *(a[0] for a in terms), strict=True):
        statistic = abs(t) if HOST.xp.iscomplexobj(t) else t
        tests = [f"{statistic:.2f}" if abs(t) < 1e5 else f"{statistic:.2g}", _p_value(p)]
        if held:
            rows.append([name, _number(value), "fixed", "", ""])
        else:
            rows.append([name, *_with_error(value, error), *tests])
    header = ["", "value", "stderr", "t" if scaled else "z", "p"]
    figures = [[name, _number(values[0])] for name, values in measures.items()]
    return "\n".join([*head, "", *_table([header, *_shortened(rows, n)]), "", *_table(figures)])


def _of_batch(
    what: str,
    status: Array,
    names: Sequence[str],
    n: int,
    terms: list[Array],
    measures: dict[str, Array],
) -> str:
    xp, codes = HOST.xp, status.ravel()
    shape = f" in a batch of {status.shape}" if status.ndim > 1 else ""
    counts = {code: int(xp.count_nonzero(codes == code)) for code in Status}
    width = len(f"{max(counts.values()):,}")
    lines = [f"Fit of {what} to {codes.size:,} signals{shape}"]
    lines += [f"  {k:{width},} {c.name}: {_MEANINGS[c]}" for c, k in counts.items() if k]
    # Doubtful answers would set the ranges, so they are shown only if there are no others.
    shown = codes == Status.OK if counts[Status.OK] else ~has_failed(codes)
    if not shown.any():
        return "\n".join(lines)
    coef, stderr = (a[shown].T for a in terms)
    if xp.iscomplexobj(coef):
        names, coef = [f"|{name}|" for name in names], abs(coef)
    rows = [
        [name, *_spread(values), _number(_median(errors), 2)]
        for name, values, errors in zip(names, coef, stderr, strict=True)
    ]
    rows = [*_shortened(rows, n), [""] * 5]
    rows += [[name, *_spread(values[shown]), ""] for name, values in measures.items()]
    header = ["", "median", "min", "max", "median stderr"]
    among = "OK signals" if counts[Status.OK] else "signals that have an answer"
    caption = [] if shown.all() else [f"Over the {among}:"]
    return "\n".join([*lines, "", *caption, *_table([header, *rows])])


def _spread(values: Array) -> list[str]:
    """The median and range, with digits enough to tell them apart."""
    values = values[values == values]
    if not values.size:
        return ["nan"] * 3
    three = _median(values), values.min(), values.max()
    width, digits = float(three[2]) - float(three[1]), 4
    if 0 < width < abs(three[0]) < math.inf:
        digits = min(max(digits, 2 + math.ceil(math.log10(abs(three[0]) / width))), 15)
    return [_number(value, digits) for value in three]


def _median(values: Array) -> Any:
    values = HOST.xp.sort(values[values == values])
    if not values.size:
        return math.nan
    low, high = values[(values.size - 1) // 2], values[values.size // 2]
    return low if low == high else float(low) / 2 + float(high) / 2


def _number(value: Any, digits: int = _DIGITS) -> str:
    if isinstance(value, HOST.xp.integer):
        return str(value)
    # Whole numbers are easier to read than an exponent, while they are short.
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"


def _with_error(value: Any, error: Any) -> list[str]:
    """Three digits of the error, and the value to the same place, if its dtype has so many."""
    size, error = float(abs(value)), float(error)
    if not (0 < error < math.inf and size < math.inf):
        return [_number(value), _number(error, 3)]
    last = math.floor(math.log10(error)) - 2
    first = math.floor(math.log10(size)) if size else last
    most = HOST.xp.finfo(value.dtype).precision + 1
    if -7 <= last <= 2 and first - last < most:
        return [f"{number:.{max(-last, 0)}f}" for number in (value, error)]
    return [f"{value:.{min(max(first - last + 1, 2), most)}g}", f"{error:.3g}"]


def _p_value(p: Any) -> str:
    tiny = HOST.xp.finfo(p.dtype).tiny
    return f"<1e{math.ceil(math.log10(tiny))}" if p < tiny else f"{p:.2g}"


def _shortened(rows: list[list[str]], n: int) -> list[list[str]]:
    if len(rows) == n:
        return rows
    gap = [f"… {n - len(rows):,} more", *[""] * (len(rows[0]) - 1)]
    return [*rows[:_END_TERMS], gap, *rows[_END_TERMS:]]


def _table(rows: Sequence[Sequence[str]]) -> Iterable[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for label, *cells in rows:
        yield "  ".join(["", label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()


def _printable(text: str) -> str:
    """With line breaks and terminal controls spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
