"""Every decision about a linear fit that needs no values, made once for each kind of call."""

import functools
from typing import NamedTuple

from .._backend import backend_of, batch_size
from .._basis import SplineBasis, WorkingBasis
from .._checks import check_terms
from .._data import Samples
from .._linalg.operators import repays_table
from .design import BandedDesign, DenseDesign, Design
from .options import Options

# With bounds and up to this many terms, a dense solve costs about as much as a banded one, and it
# is the faster start for a signal whose bounds bind.
_FEW_BOUNDED_TERMS = 100


class Plan(NamedTuple):
    options: Options
    design: Design
    terms: int
    #: Whether the arithmetic is in the device's widest precision, whatever that of y.
    widens: bool
    #: Whether the terms are evaluated once, for all the signals.
    shares_design: bool
    #: Whether one factorisation of those serves every signal that has no gaps of its own.
    projects: bool
    #: Whether a signal may be solved again in polynomials on its own range of x.
    own_domains: bool
    #: Whether the first solve is all there is. Otherwise more follows on the same operator.
    solves_once: bool
    #: Whether a rank-deficient fit can report which contrasts it determines.
    has_estimable: bool
    #: The points of a signal that are worked on at once.
    block_length: int
    #: The bytes that one signal needs, in the fit and in its derivatives.
    footprint: int
    derivative_footprint: int


class _Call(NamedTuple):
    """The types and shapes that a plan depends on."""

    signals: int
    points: int
    terms: int
    itemsize: int
    widest_itemsize: int
    spline_degree: int | None  # of a lone spline
    is_chebyshev: bool
    has_domain: bool
    shares_x: bool
    shares_terms: bool
    shares_weights: bool
    block_length: int  # that the backend has memory for


def plan_for(options: Options, samples: Samples, basis: WorkingBasis) -> Plan:
    backend, (signals, m), n = backend_of(samples.y), samples.y.shape, len(basis.order_one)
    info = backend.finfo(samples.dtype)
    # A callable sees all the points of a signal, and a matrix is there already.
    length = backend.block_length(m, info.itemsize * (4 * n + 4)) if basis.is_built_in else m
    shares_x = batch_size(samples.x) == 1
    errors = samples.weights if samples.sigma is None else samples.sigma
    call = _Call(
        signals=signals,
        points=m,
        terms=n,
        itemsize=info.itemsize,
        widest_itemsize=info.itemsize * (64 // info.bits if backend.has_float64() else 1),
        spline_degree=basis.degree if type(basis) is SplineBasis else None,
        is_chebyshev=basis.is_chebyshev,
        has_domain=basis.working_domain is not None,
        shares_x=shares_x,
        shares_terms=shares_x and batch_size(basis) == 1,
        shares_weights=errors is None or errors.shape[0] == 1,
        block_length=min(m, max(4 * n, length)),
    )
    return _plan(options, call)


@functools.lru_cache(maxsize=256)
def _plan(options: Options, call: _Call) -> Plan:
    loss, order = options.loss, _band_order(options, call)
    restricted = options.penalised or options.bounded or options.constrained
    solves_once = loss.is_quadratic and not (options.bounded or options.clip)
    # Loops and eliminations keep the whole design, and so does a band, which is small.
    whole = order is not None or not solves_once or options.constrained or options.searches_alpha
    block_length = call.points if whole else call.block_length
    shares_design = call.shares_terms and call.signals > 1 and block_length == call.points
    # A smoother's condition number grows as √α, and the points that hold a far quantile lie too
    # near the curve, for single precision to be enough.
    widens = order is not None or (loss.is_least_squares and not loss.is_quadratic)
    plain = order is None and not restricted
    own_domains = order is None and not (options.penalised or options.constrained)
    own_domains = own_domains and call.has_domain and call.shares_x and call.signals > 1
    if order is None or options.bounded:
        check_terms("a spline with these options", call.terms)
    if order is None:
        design: Design = DenseDesign(options.penalised)
        # On its own domain a signal has its own design, and only the normal equations retry in
        # tiles of their own.
        retries_tile = own_domains and (options.method in ("qr", "svd") or not solves_once)
        sizes = _dense_sizes(options, call, shares_design and not retries_tile, block_length)
    else:
        design, sizes = BandedDesign(order), _band_sizes(options, call, order)
    itemsize = call.widest_itemsize if widens else call.itemsize
    return Plan(
        options=options,
        design=design,
        terms=call.terms,
        widens=widens and call.widest_itemsize > call.itemsize,
        shares_design=shares_design,
        projects=shares_design
        and order is None
        and call.shares_weights
        and not options.searches_alpha,
        own_domains=own_domains,
        solves_once=solves_once,
        has_estimable=plain and (loss.is_quadratic or not loss.is_least_squares),
        block_length=block_length,
        footprint=itemsize * sizes[0],
        derivative_footprint=itemsize * sizes[1],
    )


def _band_order(options: Options, call: _Call) -> int | None:
    """The order of a lone spline's penalty, if the options leave its problem banded."""
    if call.spline_degree is None or options.constrained:
        return None
    if options.bounded:
        # Equal bounds change the factor, and a loop would make the matrix dense in each round.
        suits = options.penalised and options.loss.is_quadratic and not options.clip
        if not suits or options.may_hold or call.terms <= _FEW_BOUNDED_TERMS:
            return None
    if not options.loss.is_smooth or options.refine or options.method == "svd":
        return None
    order = options.difference_order if options.penalised else 0
    # With so few terms there are no differences.
    return order if order is not None and order < call.terms else None


def _vectors(options: Options) -> int:
    """How many arrays of one value for each point the loops around a solve hold at once."""
    return (
        14 * (not options.loss.is_quadratic) + 6 * bool(options.clip) + 3 * options.searches_alpha
    )


def _dense_sizes(options: Options, call: _Call, shared: bool, m: int) -> tuple[int, int]:
    """The numbers that a signal holds at once, in the fit and in its derivatives."""
    n, loss = call.terms, options.loss
    has_table = shared and (call.is_chebyshev or repays_table(call.signals, m, n))
    restricted = options.penalised or options.bounded or options.constrained
    copies = 0 if has_table else 2 if restricted else 1
    # The interior-point method has an orthonormal copy, and doubled precision many.
    copies += 3 * (not loss.is_smooth) + 16 * options.refine
    vectors = 3 + 3 * restricted + _vectors(options) + 3 * (not loss.is_smooth)
    own = not (has_table and loss.is_quadratic and not restricted)
    derivative = (8 + _vectors(options) + 4 * n * own) * call.points
    return (vectors + copies * n) * m + 4 * n * n, derivative + 4 * n * n


def _band_sizes(options: Options, call: _Call, order: int) -> tuple[int, int]:
    assert call.spline_degree is not None
    m, n, width = call.points, call.terms, max(call.spline_degree, order, 1) + 1
    by_point, by_term = 3 + _vectors(options), 2 * width + 1
    if options.method == "qr":
        by_point, by_term = by_point + 4 * width + 3, 2 * width**2 + 6 * width
    elif not (call.shares_terms and (m == n or n <= 128)):
        by_point += 2 * width
    own = 0 if call.shares_terms else 6 * (call.spline_degree + 1)
    # The derivatives of a robust loss are dense, and so are those within bounds.
    dense = 4 * n * (m + n) * (options.loss.is_robust or options.bounded)
    return (by_point + own) * m + by_term * n, (12 * width + own) * m + 4 * width**2 * n + dense
