"""The result of a fit."""

import functools
from collections.abc import Callable
from typing import Any

from .._arrays import from_rows, samples_last, to_rows
from .._backend import Array, Node, backend_of, common_backend, compiled, tree_map
from .._basis import Basis
from .._checks import broadcast_shapes, check_flag, check_integer, check_real, check_terms
from .._data import Axis, Units, flatten, grid_of, move_back, read_predictors, trailing
from .._distributed import distributed
from .._linalg.status import has_failed, is_ok, summary_of
from . import errors, statistics
from .estimable import Gram
from .evaluation import band_at, curve_at, over_tiles
from .indexing import select
from .names import contrast_in_order, unique
from .plots import plot_fit, plot_map
from .statistics import Contrast
from .summary import as_frame, is_readable, summarise


class Fit(Node):
    """The fits of a batch of signals. Immutable, callable, picklable, and a JAX pytree.

    Attributes
    ----------
    coef : array, shape (*batch, n)
        The coefficients, from the lowest term up; NaN for a failed signal.
    rss, cost : array, shape batch
        The weighted sum of squared residuals, and the objective that was minimised.
    rank : integer array, shape batch
        The rank of the design.
    dof : array, shape batch
        The number of points used, less `edf`. It is an integer unless there is a penalty.
    alpha : array or None
        The weight of the penalty, as given or as found for each signal.
    status : integer array, shape batch
        Each signal's `Status`.
    iterations : integer array or None
        The steps that each signal took, for an iterative fit.
    basis : Basis or None
        For a linear fit, the basis with its domain filled in.
    degree, variances : arrays or None
        From `select_degree`: the chosen degree, and rss / dof for every degree.
    compiled : bool
        Whether a compiled kernel ran.
    """

    coef: Array
    rss: Array
    cost: Array
    rank: Array
    dof: Array
    status: Array
    iterations: Array | None
    basis: Basis | None
    degree: Array | None
    variances: Array | None
    alpha: Array | None
    compiled: bool = False
    _edf: Array | None  # if it is not the rank
    _outliers: Array | None  # with the samples last
    _penalty: Array | None  # its share of `cost`
    _total_norm: Array | None  # of y about its mean
    _data_norm: Array  # of y about zero, in the unit of `_sigma_hat`
    _scale: Array | None  # of the residuals of a robust loss
    _constraints: Array | None
    #: What a signal of deficient rank determines: by its Gram matrix if the fit is linear, and
    #: otherwise by a mask of the working parameters. With neither, nothing is known of it.
    _gram: Gram | None
    _undetermined: Array | None
    _has_scale: Array | None  # whether σ̂ is known, beside one of those two
    _residual_norm: Array  # √rss, in range where rss is not, and NaN where it is
    # These have every batch axis, of length one where signals share them, and never hold NaN.
    _working_basis: Any
    _working_coef: Array  # the coefficients of `_working_basis`
    #: A `Factor`, whose S·Sᴴ is the covariance but for `_sigma_hat` squared.
    _factor: Any
    _sigma_hat: Array
    _has_errors: Array  # of every coefficient
    _axis: Axis
    _several: bool
    _units: Units  # of x
    #: For Dask: the `Fit` of each chunk, in place of the private arrays above.
    _chunks: Any = None
    #: Whether `cov` is scaled by the rss, so that Student's t applies.
    _scaled: bool = True
    _absolute_sigma: bool = False
    _poisson: bool = False
    #: The names of the parameters, where no basis gives them.
    _names: tuple[str, ...] | None = None
    #: Whether x is rows of a design matrix, which the working basis splits into predictors.
    _takes_rows: bool = False

    _static = (
        *("compiled", "_axis", "_several", "_units", "_chunks"),
        *("_scaled", "_absolute_sigma", "_poisson", "_names", "_takes_rows"),
    )

    @property
    def names(self) -> tuple[str, ...]:
        """A different name for each coefficient: its term's label, or the model's argument."""
        if self._names is not None:
            return unique(self._names)
        if self.basis is not None:
            return unique(self.basis._labels())
        return tuple(f"p{k}" for k in range(self.coef.shape[-1]))

    @property
    def edf(self) -> Array:
        """The effective number of parameters: the trace of the hat matrix.

        Without a penalty it is `rank`, less the number of independent constraints.
        """
        return self.rank if self._edf is None else self._edf

    @property
    def outliers(self) -> Array | None:
        """The points that `clip` dropped, laid out like y. None for a fit without `clip`."""
        if self._outliers is None:
            return None
        with backend_of(self.status).active():
            return move_back(self._outliers, self._axis)

    @property
    def ok(self) -> Array:
        """Whether each signal's status is `OK`."""
        return is_ok(self.status)

    @property
    def cov(self) -> Array:
        """The covariance of `coef`, `(*batch, n, n)`.

        It is scaled by `rss / dof` unless the fit had `absolute_sigma`, and NaN where that is
        undefined, and for a coefficient that the data do not determine.
        """
        check_terms("cov", self.coef.shape[-1])
        return self._statistic(errors.covariance_of)

    @property
    def stderr(self) -> Array:
        """The standard errors of `coef`, `(*batch, n)`: the root of the diagonal of `cov`."""
        return self._statistic(errors.standard_errors_of)

    @property
    def params(self) -> dict[str, Array]:
        """Each of `names`, with its coefficient for every signal."""
        with backend_of(self.status).active():
            return {name: self.coef[..., k] for k, name in enumerate(self.names)}

    @property
    def tvalues(self) -> Array:
        """`coef / stderr`, `(*batch, n)`.

        It is NaN for what is fixed or set by constraints, and where both are only rounding.
        """
        return self._statistic(statistics.t_values)

    @property
    def pvalues(self) -> Array:
        """The two-sided p-value of each coefficient against zero, `(*batch, n)`.

        It comes from Student's t on `dof` where `cov` is scaled by the rss. With `absolute_sigma`,
        or a robust or Poisson loss, it comes from the normal distribution.
        """
        return self._statistic(statistics.p_values)

    @property
    def rsquared(self) -> Array:
        """1 - rss / the weighted sum of squares of y about its weighted mean.

        A model without a constant can make it negative. It is NaN for a constant y.
        """
        return self._statistic(statistics.r_squared)

    @property
    def aic(self) -> Array:
        """Akaike's information criterion for N points: N·ln(rss / N) + 2·edf.

        With `absolute_sigma` or Poisson's loss, the first term is `cost` less any penalty. Only
        differences between fits to the same points, with the same weights, mean anything.
        """
        return self._statistic(statistics.information_criterion, (False,))

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion: as `aic`, with ln N·edf in place of 2·edf."""
        return self._statistic(statistics.information_criterion, (True,))

    def conf_int(self, level: float = 0.95) -> Array:
        """Two-sided confidence intervals of `coef`, from the distribution that `pvalues` uses.

        Parameters
        ----------
        level : float
            The probability that an interval holds the true value.

        Returns
        -------
        array, shape (*batch, n, 2)
            The lower and upper ends; for complex coefficients, those of each part.
        """
        if not 0 < (level := check_real("level", level)) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, but it is {level}")
        return self._statistic(statistics.intervals, (level,))

    def contrast(self, c: Any) -> Contrast:
        """Estimate and test a linear combination of the coefficients, without forming `cov`.

        Parameters
        ----------
        c : array, shape (n,) or (k, n)
            The multiplier of each coefficient, for one combination or for k. A dict, Series or
            DataFrame gives them by name, as in `{"treated": 1, "control": -1}`.

        Returns
        -------
        named tuple
            `(value, stderr, tvalue, pvalue)`, each of shape `batch` or `(*batch, k)`. Where the
            design is rank-deficient, they are NaN unless the data determine that combination.
        """
        c = contrast_in_order(c, self.names) if hasattr(c, "keys") else c
        return self._statistic(statistics.contrasts, (c,))

    def summary(self) -> str:
        """A report, which `print(fit)` also shows. For a lazy fit it runs the computation.

        For one signal it has each value with its error and test. For a batch it has the count of
        each status, and the medians and ranges of the `OK` signals.
        """
        return summarise(self)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each signal. For a lazy fit it runs the computation.

        It has a column for each of `names`, then `<name>_stderr` for each, `rss`, `dof` and
        `status`. A batch of several axes gives it a MultiIndex.
        """
        return as_frame(self)

    def __getitem__(self, index: Any) -> "Fit":
        """The fits of part of the batch, which is indexed like a NumPy array of its shape."""
        return select(self, index)

    # Otherwise `popt, pcov = curve_fit(...)` would silently unpack a batch of two.
    __iter__ = None

    def __call__(self, x: Any) -> Array:
        """The fitted curves at x, laid out as in the fit. A scalar x has no sample axis."""
        return self.derivative(x, 0)

    @distributed
    def derivative(self, x: Any, order: int = 1) -> Array:
        """The derivative of the curves by x, for built-in bases. For dates it is per day."""
        order = check_integer("order", order, least=0, most=1000)
        with backend_of(self.status).active():
            state = ((self._working_coef, 1), (has_failed(self.status), 0))
        return self._along(x, curve_at, state, order=order)

    @distributed
    def band(self, x: Any, *, prediction: bool = False) -> Array:
        """The standard error of the curves at x. It is NaN where any of `cov` is.

        Parameters
        ----------
        x : array
            As for calling the fit.
        prediction : bool
            Give that of a new point of unit weight instead. Its own variance is `rss / dof`, or 1
            with `absolute_sigma`, or the curve for Poisson's loss, or the square of the scale for
            a robust loss.
        """
        prediction, noise, known = check_flag("prediction", prediction), None, self._has_errors
        if prediction and not self._poisson:
            with backend_of(self.status).active():
                noise, known = statistics.noise_of(self)
        spread = (self._factor, 2), (self._sigma_hat, 0), (known, 0), (noise, 0)
        state = (self._working_coef, 1), *spread
        return self._along(x, band_at, state, counts=prediction and self._poisson)

    def plot(self, x: Any, y: Any, signals: Any = None, *, axes: Any = None) -> Any:
        """Draw the data, curve, band and residuals of a few signals. It needs matplotlib.

        An image, or a fit over two predictors, is drawn as data, fit and residual. With more
        predictors, or a design matrix, the data are drawn against the fitted values. Crosses mark
        the points that `clip` dropped.

        Parameters
        ----------
        x, y : arrays
            The data, as they were given to the fit.
        signals : index or list of indices, optional
            Each is a number, counted through the whole batch, or a tuple. Default: the first three.
        axes : matplotlib axes, optional
            One for the curves and, if there is a second, the residuals; or three for each surface.

        Returns
        -------
        tuple of matplotlib axes
        """
        return plot_fit(self, x, y, signals, axes)

    def plot_map(self, name: str, *, axes: Any = None) -> Any:
        """Draw one coefficient of all the `OK` signals. It needs matplotlib.

        A batch of two axes is drawn as an image, and a batch of one as values with error bars.

        Parameters
        ----------
        name : str
            One of `names`.
        axes : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        return plot_map(self, name, axes)

    def _with_operands(self, part: Callable[..., Any]) -> Any:
        """What a chunk or shard needs of this fit, with its samples last."""
        if self._chunks is not None:
            return part(self._chunks.array, 0, self._chunks.probe)
        rank = self.status.ndim
        fit = self._replace(basis=None, _axis=trailing(self._axis))
        return tree_map(lambda a: part(a, a.ndim - rank), fit)

    def _with_axis(self, axis: Axis) -> "Fit":
        """This fit, as that of a y whose samples lay along `axis`."""
        return self._replace(_axis=axis)

    def _of_chunks(self, chunks: Any, member: Callable[..., Array]) -> "Fit":
        """The lazy fit that this one, of no signals, stands for."""
        public = [name for name in self._children if not name.startswith("_")]
        lazy = {name: member(name) for name in (*public, "_edf", "_outliers")}
        return self._replace(**dict.fromkeys(self._children) | lazy, _chunks=chunks)

    def __repr__(self) -> str:
        terms = self.basis or f"{getattr(self.coef, 'shape', ('some',))[-1]} parameters"
        return f"Fit({terms}, dtype={getattr(self.coef, 'dtype', None)}{summary_of(self.status)})"

    def __str__(self) -> str:
        return self.summary() if is_readable(self) else repr(self)

    @distributed
    def _statistic(self, function: Callable[..., Any], arguments: tuple[Any, ...] = ()) -> Any:
        with backend_of(self.status).active():
            return function(self, *arguments)

    def _along(self, x: Any, function: Callable[..., Array], state: Any, **options: Any) -> Array:
        """Apply `function` at x to tiles of `state`: arrays, each with its number of core axes."""
        axis = given_axis = self._axis
        if self._takes_rows:
            x, axis = self._working_basis.predictors_of(x), -1
            given_axis = given_axis if isinstance(given_axis, int) else -1
        backend = common_backend(**{"the fit": self.status, "x": x})
        if backend.xp is not backend_of(self.status).xp:
            raise TypeError(f"x is a {backend.xp.__name__} array, but the fit was made with NumPy")
        with backend.active():
            least, expected = self._working_coef.dtype, self._several or self._takes_rows
            predictors, _, several, _ = read_predictors(x, backend, least, self._units, expected)
            if several != expected:
                wanted = "a tuple of predictors" if self._several else "one array"
                raise TypeError(f"x must be {wanted}, as it was in the fit")
            scalar = all(p.high.ndim == 0 for p in predictors)
            names = [f"x[{i}]" for i in range(len(predictors))] if several else ["x"]
            if isinstance(axis, int):
                predictors = tree_map(lambda a: samples_last(a, axis), predictors)
            else:
                grid = grid_of({n: p.high for n, p in zip(names, predictors, strict=True)}, axis)
                predictors = tree_map(lambda a: flatten(a, axis, grid), predictors)
            shapes = {n: p.high.shape[:-1] for n, p in zip(names, predictors, strict=True)}
            batch = broadcast_shapes(**{"the fit": tuple(self.status.shape)}, **shapes)
            basis, points = tree_map(lambda a: to_rows(a, batch), (self._working_basis, predictors))
            rows = _as_rows(state, batch)
            run = over_tiles if basis.calls_user else compiled(over_tiles)
            values = from_rows(run(rows, basis, points, function=function, **options), batch)
            if scalar:
                return values[..., 0]
            if isinstance(axis, tuple):
                values = backend.xp.reshape(values, batch + grid)
            return move_back(values, given_axis)


def _as_rows(state: Any, batch: tuple[int, ...]) -> tuple[Any, ...]:
    """Trees, each with the number of core axes of its arrays, with the batch axes merged."""
    return tuple(tree_map(functools.partial(to_rows, batch=batch, core=k), a) for a, k in state)
