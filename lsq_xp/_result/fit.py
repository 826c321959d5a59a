"""The result of a fit."""

from collections.abc import Callable
from typing import Any

from .._arrays import from_rows, samples_last, to_rows
from .._backend import Array, Node, backend_of, common_backend, compiled, tree_map
from .._basis import Basis
from .._checks import broadcast_shapes, check_integer
from .._data import Axis, Units, flatten, grid_of, move_back, read_predictors, trailing
from .._distributed import distributed
from .._linalg.status import has_failed, is_ok
from .._linalg.warning import summary_of
from .evaluation import band_at, covariance, curve_at, over_tiles, reported_errors, standard_errors
from .names import unique
from .plots import plot_fit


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
        Whether `curve_fit` ran as one compiled kernel.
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
    _residual_norm: Array  # √rss, in range where rss is not, and NaN where it is
    # These have every batch axis, of length one where signals share them, and never hold NaN.
    _working_basis: Any
    _working_coef: Array  # the coefficients of `_working_basis`
    _factor: Array  # F, whose covariance is Fᵀ·conj(F) times `_sigma_hat` squared
    _sigma_hat: Array
    _has_errors: Array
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
        undefined or the rank is deficient.
        """
        return self._errors(covariance)

    @property
    def stderr(self) -> Array:
        """The standard errors of `coef`, `(*batch, n)`: the root of the diagonal of `cov`."""
        return self._errors(standard_errors)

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
    def band(self, x: Any) -> Array:
        """The standard error of the curves at x. It is NaN where `cov` is."""
        state = (
            (self._working_coef, 1),
            (self._factor, 2),
            (self._sigma_hat, 0),
            (self._has_errors, 0),
        )
        return self._along(x, band_at, state)

    def plot(self, x: Any, y: Any, signals: Any = None, *, axes: Any = None) -> Any:
        """Draw the data, curve, band and residuals of a few signals. It needs matplotlib.

        Parameters
        ----------
        x, y : arrays
            The data, as they were given to the fit.
        signals : index or list of indices, optional
            Each is a number, counted through the whole batch, or a tuple. Default: the first three.
        axes : one or two matplotlib axes, optional
            For the curves and, if there is a second, the residuals.

        Returns
        -------
        tuple of matplotlib axes
        """
        return plot_fit(self, x, y, signals, axes)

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

    @distributed
    def _errors(self, function: Callable[[Array], Array]) -> Array:
        backend, batch = backend_of(self.status), tuple(self.status.shape)
        with backend.active():
            state = ((self._factor, 2), (self._sigma_hat, 0), (self._has_errors, 0))
            rows = tuple(to_rows(array, batch, core) for array, core in state)
            basis = tree_map(lambda a: to_rows(a, batch), self._working_basis.without_callables())
            return from_rows(reported_errors(rows, basis, function=function), batch)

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
            rows = tuple(to_rows(array, batch, core) for array, core in state)
            run = over_tiles if basis.calls_user else compiled(over_tiles)
            values = from_rows(run(rows, basis, points, function=function, **options), batch)
            if scalar:
                return values[..., 0]
            if isinstance(axis, tuple):
                values = backend.xp.reshape(values, batch + grid)
            return move_back(values, given_axis)
