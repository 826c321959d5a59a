"""The public `regress`: a linear fit whose terms are given as the columns of a matrix."""

import math
from collections.abc import Mapping
from typing import Any

from .._arrays import read_without_times, to_rows, working_type
from .._backend import HOST, Array, DType, Unit, backend_of, common_backend, host, is_foreign, read
from .._backend.labels import axis_labels, numbered_categories, only_counts
from .._basis import Basis, Binding, WorkingBasis
from .._basis.working import combine
from .._checks import broadcast_shapes, check_flag, check_terms
from .._data import (
    Coordinate,
    Predictors,
    Samples,
    check_axes,
    read_samples,
    refuse_nan,
    warn_of_other_orders,
)
from .._distributed import distributed
from .._result import Fit
from .._warnings import warn
from .constant_terms import warn_of_constant_column
from .fit import fit_samples
from .options import read_options, read_scale
from .penalties import Penalty
from .restrictions import Restrictions


@distributed
def regress(
    design: Any,
    y: Any,
    *,
    intercept: bool = False,
    sigma: Any = None,
    weights: Any = None,
    where: Any = None,
    axis: int | tuple[int, ...] = -1,
    absolute_sigma: bool = False,
    nan_policy: str = "omit",
    loss: str = "l2",
    scale: Any = None,
    method: str = "auto",
    refine: bool = False,
    max_iter: int | None = None,
    penalty: Penalty | None = None,
    bounds: Any = None,
    constraints: Any = None,
    quantile: float = 0.5,
    clip: Any = None,
    compile: bool | None = None,  # noqa: A002 (the name that users expect)
) -> Fit:
    """Fit the columns of a design matrix to every signal of y.

    Parameters
    ----------
    design : array of shape (m, n) or (*batch, m, n), or DataFrame
        A row for each of the m samples and a column for each term, whatever `axis` is. A NaN in a
        row removes that point. The columns of a DataFrame name the terms.
    y : array
        The signals, with their samples along `axis`.
    intercept : bool
        Put a constant term first.
    sigma, weights, where, axis, absolute_sigma, nan_policy, loss, scale, method, refine, max_iter
        As in `fit`.
    quantile, clip, compile
        As in `fit`.
    penalty, bounds, constraints
        As in `fit`. They count the intercept as a term.

    Returns
    -------
    Fit
        Calling it, or its `band`, takes rows like those of `design`, without the intercept. A
        DataFrame, a Series or a dict goes by the names of the columns.
    """
    intercept = check_flag("intercept", intercept)
    restricting = {"penalty": penalty, "bounds": bounds, "constraints": constraints}
    options = read_options(
        loss=loss,
        scale=scale,
        method=method,
        refine=refine,
        max_iter=max_iter,
        absolute_sigma=absolute_sigma,
        quantile=quantile,
        clip=clip,
        fuse=compile,
        **restricting,
    )
    given = {"sigma": sigma, "weights": weights, "where": where}
    backend = common_backend(y=y, design=design, **given, scale=scale, **restricting)
    with backend.active():
        check_terms("design", (0, *getattr(design, "shape", ())[1:])[-1] + intercept)
        reading, y = read_without_times(design, "design"), read(y, "y")
        matrix = host.move(reading.filled(), backend)
        _check_shape(matrix, y.numbers, axis, intercept)
        scale, scale_batch = read_scale(scale)
        batches, restrictions = {"design": tuple(matrix.shape[:-2])} | scale_batch, None
        if not penalty is bounds is constraints is None:
            restrictions = Restrictions.read(penalty, bounds, constraints, backend)
            batches |= restrictions.batches()
        # The rows take the place of x, which stays only to say which of them are missing.
        shape = y.numbers.shape if y.numbers.ndim == 1 else (1,) * y.numbers.ndim
        x = HOST.zeros(tuple(shape), HOST.xp.float32)
        policy = "omit" if nan_policy == "raise" else nan_policy
        samples, layout = read_samples(
            backend, x, y, axis=axis, nan_policy=policy, other_batches=batches, **given
        )
        if matrix.shape[-2] == 0:
            matrix = backend.zeros((*matrix.shape[:-2], 1, matrix.shape[-1]), matrix.dtype)
        rows = to_rows(backend.xp.matrix_transpose(matrix), layout.batch, 2)
        samples = _with_missing_rows(samples, rows)
        if nan_policy == "raise":
            refuse_nan(samples, backend)

        labels = _labels_of(design)
        _warn_of_categories(design)
        if penalty is not None and not intercept:
            names = labels or _numbered(matrix.shape[-1])
            warn_of_constant_column(reading.filled(), names, penalty)
        terms = DesignColumns(
            values=None,
            count=matrix.shape[-1],
            intercept=intercept,
            complex_terms=backend.finfo(matrix.dtype).is_complex,
            labels=labels,
            unit=reading.unit,
        )
        basis = _Columns(_terms=terms)
        at_points = terms._replace(values=rows)
        result = fit_samples(samples, layout, basis, options, scale, restrictions, at_points)
        return result._replace(basis=None, _names=basis._labels(), _takes_rows=True)


def _check_shape(matrix: Array, y: Array, axis: Any, intercept: bool) -> None:
    if y.ndim == 0:
        raise ValueError("y must have an axis of samples, but it is a scalar")
    axes = check_axes(axis, y.ndim)
    m = math.prod(y.shape[k] for k in ((axes,) if isinstance(axes, int) else axes))
    if matrix.ndim < 2 or matrix.shape[-2] != m or matrix.shape[-1] + intercept == 0:
        raise ValueError(
            f"design must have shape ({m}, n) or (*batch, {m}, n), with a row for each sample of "
            f"y and one column or more, but its shape is {tuple(matrix.shape)}"
        )
    check_terms("design", matrix.shape[-1] + intercept)


def _labels_of(design: Any) -> tuple[str, ...] | None:
    labels = getattr(design, "columns", None)
    return None if labels is None else tuple(map(str, labels))


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"x{k}" for k in range(count))


def _warn_of_categories(design: Any) -> None:
    if columns := numbered_categories(design):
        warn(
            f"column {columns[0]!r} of design is categorical, but its values are fitted as "
            "numbers, with one slope. For a term for each category use pd.get_dummies; for the "
            "slope, astype(float)."
        )


def _with_missing_rows(samples: Samples, rows: Array) -> Samples:
    backend = backend_of(samples.y)
    footprint = 2 * rows.shape[1] * rows.shape[2]
    missing = backend.map_tiles(
        lambda tile: backend.xp.any(tile != tile, axis=1), backend.detach(rows), footprint
    )
    if not backend.may_any(missing):
        return samples
    high = backend.xp.where(missing, math.nan, backend.zeros((), backend.xp.float32))
    return samples._replace(x=(Coordinate(high=high, low=None, dtype=samples.x[0].dtype),))


class DesignColumns(WorkingBasis):
    """The columns of a design: its `values` during the fit, and the predictors afterwards."""

    values: Array | None  # (signals or 1, count, points)
    count: int
    intercept: bool
    complex_terms: bool
    labels: tuple[str, ...] | None  # of a DataFrame
    unit: Unit | None
    _static = ("count", "intercept", "complex_terms", "labels", "unit")

    @property
    def is_built_in(self) -> bool:
        return False

    @property
    def order_one(self) -> tuple[bool, ...]:
        return (False,) * (self.intercept + self.count)

    @property
    def is_complex(self) -> bool:
        return self.complex_terms

    def columns(self, x: Predictors, real: DType) -> Array:
        backend = backend_of(x)
        xp, dtype = backend.xp, backend.finfo(real).complex if self.complex_terms else real
        if self.values is not None:
            columns = xp.permute_dims(backend.cast(self.values, dtype), (1, 0, 2))
        else:
            columns = xp.stack(xp.broadcast_arrays(*(backend.cast(p.values, dtype) for p in x)))
            if self.complex_terms:
                columns = columns[: self.count, ...] + 1j * columns[self.count :, ...]
            columns = columns[: self.count, ...]
        if not self.intercept:
            return columns
        return xp.concat([backend.full((1, *columns.shape[1:]), 1, dtype), columns])

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        if order:
            raise TypeError("derivative needs built-in bases, but this fit has a design matrix")
        return combine(coef, self.columns(x, backend_of(coef).finfo(coef.dtype).real))

    def predictors_of(self, rows: Any) -> tuple[Array, ...]:
        """The columns of later `rows` `(..., k, n)`, each `(..., k)`, and real."""
        rows = self.in_order(rows)
        matrix = read_without_times(rows, "x").to(self.unit, "x", "the design").filled()
        if matrix.ndim == 0 or matrix.shape[-1] != self.count:
            raise ValueError(
                f"x must be rows like the design's, of shape (k, {self.count}), but its shape is "
                f"{tuple(matrix.shape)}"
            )
        backend = backend_of(matrix)
        with backend.active():
            xp, parts = backend.xp, [matrix]
            if backend.finfo(matrix.dtype).is_complex:
                if not self.complex_terms:
                    raise TypeError("x must be real, as the design was")
                parts = [xp.real(matrix), xp.imag(matrix)]
            elif self.complex_terms:
                parts.append(xp.zeros_like(matrix))
            columns = tuple(part[..., k] for part in parts for k in range(self.count))
            return columns or (backend.zeros(tuple(matrix.shape[:-1]), xp.float32),)

    def in_order(self, rows: Any) -> Any:
        """Later rows with the columns of the design, in order, if labels say which is which."""
        is_frame, is_dict = hasattr(rows, "columns"), isinstance(rows, Mapping)
        keys = rows.columns if is_frame else rows if is_dict else (None, *axis_labels(rows))[-1]
        if keys is None:
            return rows
        labels, names = tuple(map(str, keys)), self.labels or _numbered(self.count)
        if labels == names and not is_dict:
            return rows
        if missing := [name for name in names if labels.count(name) != 1]:
            if not is_dict and (self.labels is None or not (is_frame or _are_names(keys, names))):
                return rows
            raise ValueError(
                f"x must have each column of the design once: {list(names)!r:.200}. It has "
                f"{missing[0]!r} {labels.count(missing[0])} times among {list(labels)!r:.200}"
            )
        order = [labels.index(name) for name in names]
        if not (is_frame or is_dict):
            return rows.iloc[order] if hasattr(rows, "iloc") else rows[..., order]
        chosen = list(map(list(keys).__getitem__, order))
        return rows[chosen] if is_frame else self._joined([rows[key] for key in chosen])

    def _joined(self, columns: list[Any]) -> Array:
        """Rows from their columns, which broadcast against each other."""
        warn_of_other_orders({"x": tuple(columns)}, -1)
        readings = (read_without_times(column, "x") for column in columns)
        arrays = [reading.to(self.unit, "x", "the design").filled() for reading in readings]
        broadcast_shapes(**{f"x[{k}]": tuple(a.shape) for k, a in enumerate(arrays)})
        backend = backend_of(next(filter(is_foreign, arrays), HOST.xp.zeros(())))
        with backend.active():
            xp, arrays = backend.xp, [host.move(a, backend) for a in arrays]
            dtype = xp.result_type(*(working_type(a, backend) for a in arrays))
            return xp.stack(xp.broadcast_arrays(*(backend.cast(a, dtype) for a in arrays)), axis=-1)


def _are_names(index: Any, names: tuple[str, ...]) -> bool:
    """Whether the labels of a row are meant as those of columns, and not merely as its numbers."""
    return not only_counts(index) and any(isinstance(k, str) or str(k) in names for k in index)


class _Columns(Basis):
    """A design matrix, where a fit expects a basis."""

    _terms: DesignColumns

    def _own_labels(self) -> tuple[str, ...]:
        terms = self._terms
        labels = terms.labels or _numbered(terms.count)
        return ("intercept",) * terms.intercept + labels

    def _constant(self) -> int | None:
        return 0 if self._terms.intercept else None

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        return self._terms, self
