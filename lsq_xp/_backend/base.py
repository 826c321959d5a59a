"""The eager backend, written against the array API alone. The others specialise it."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .tree import leaves, tree_map

Array: TypeAlias = Any
DType: TypeAlias = Any
T = TypeVar("T")
#: `step(pₖ₋₁, pₖ, *items)` gives the f and r of pₖ₊₁ = f·pₖ - r.
Recurrence: TypeAlias = Callable[..., tuple[Array, Array]]

MEGABYTE = 2**20


class Step(NamedTuple):
    """One step of a sweep over the columns of a factorisation.

    A compiled loop needs fixed shapes, so there the slices cover everything. A sweep must
    therefore hold zeros in what it has not reached, and ignore what it writes behind itself.
    """

    j: Any
    before: slice
    after: slice
    onward: slice  # j and after


class Part(NamedTuple):
    """An argument of a call whose axes, all but the last `core`, broadcast against the batch."""

    array: Array
    core: int
    #: For Dask's blocks of results, a result for no signals that stands in for them.
    probe: Any = None


class Backend:
    """An array library on one device: how it makes arrays, runs tiles, loops and differentiates.

    A *batch* is a tree whose leaves have one row per signal, or a single row that all share.
    """

    #: Whether calls are traced and compiled, so that Python loops unroll.
    compiles = False
    #: Whether reading a value is free. On an accelerator it stalls the queue.
    on_host = True
    #: Whether `map_parts` divides a tile, which then holds little of its points at once.
    splits_tiles = False
    has_autodiff = False
    #: Whether its arrays are only recipes, which another backend computes piece by piece.
    lazy = False

    def __init__(self, xp: Any, device: Any) -> None:
        self.xp = xp
        self.device = device

    @contextmanager
    def active(self) -> Iterator[None]:
        """Surround a public call. A bad signal gets a status, not a floating-point warning."""
        with np.errstate(all="ignore"):
            yield

    # Types

    def default_float(self) -> DType:
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.device)["real floating"]

    def has_float64(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def is_complex(self, dtype: DType) -> bool:
        return bool(dtype == self.xp.complex128 or dtype == self.xp.complex64)

    def is_named(self, given: Any, dtype: DType) -> bool:
        """Whether a user's `given` is this library's `dtype`, in any spelling that it accepts."""
        try:
            return bool(np.dtype(given) == np.dtype(dtype))
        except TypeError:
            return type(given) is type(dtype) and bool(given == dtype)

    def real_type(self, dtype: DType) -> DType:
        xp = self.xp
        return xp.float64 if dtype == xp.float64 or dtype == xp.complex128 else xp.float32

    def complex_type(self, dtype: DType) -> DType:
        xp = self.xp
        return xp.complex128 if self.real_type(dtype) == xp.float64 else xp.complex64

    def limits(self, dtype: DType) -> "Limits":
        return _DOUBLE if self.real_type(dtype) == self.xp.float64 else _SINGLE

    def itemsize(self, dtype: DType) -> int:
        return self.limits(dtype).bits // (4 if self.is_complex(dtype) else 8)

    # Making arrays

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """Move host data to this library and device."""
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def constant(self, table: Array) -> Array:
        """A table from the host, which may be kept between calls."""
        return self.asarray(table)

    def full(self, shape: tuple[int, ...], value: complex, dtype: DType) -> Array:
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def arange(self, count: int, dtype: DType = None) -> Array:
        return self.xp.arange(count, dtype=dtype, device=self.device)

    def cast(self, a: Array, dtype: DType) -> Array:
        return a if a.dtype == dtype else self.xp.astype(a, dtype)

    def copy(self, a: Array) -> Array:
        """An array that no write to `a` can reach, and the reverse."""
        return self.xp.astype(a, a.dtype, copy=True)

    def as_rows(self, a: Array, batch: tuple[int, ...], core: int) -> Array:
        """Broadcast all but the last `core` axes of `a` to `batch`, and merge them into one."""
        tail = tuple(a.shape[a.ndim - core :])
        return self.xp.reshape(self.xp.broadcast_to(a, batch + tail), (math.prod(batch), *tail))

    def workspace(self, a: Array) -> Array:
        """A writable copy of a stack `(n, m, batch)`, laid out for sweeps."""
        return self.assign(self.zeros(a.shape, a.dtype), ..., a)

    def contiguous(self, a: Array) -> Array:
        """`a` with its last axis innermost in memory, where the library shows the difference."""
        return a

    def assign(self, a: Array, index: Any, value: Array) -> Array:
        """`a[index] = value`, in place where the library allows it."""
        a[index] = value
        return a

    def deduct(self, a: Array, index: Any, value: Array) -> Array:
        """`a[index] -= value`, in place where the library allows it."""
        a[index] -= value
        return a

    def scale(self, a: Array, factor: Array) -> Array:
        """`a * factor`, for an `a` that is not needed again."""
        return a * factor

    def stack_products(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        """Stack the product of each pair. The first factors have the shape of the products."""
        return self.xp.stack([a * b for a, b in pairs])

    def pairs_to_complex(self, a: Array) -> Array:
        """Each two neighbours along the last axis as a real and an imaginary part."""
        dtype = self.complex_type(a.dtype)
        return self.cast(a[..., 0::2], dtype) + 1j * self.cast(a[..., 1::2], dtype)

    # Arithmetic

    def conj(self, a: Array) -> Array:
        return self.xp.conj(a) if self.is_complex(a.dtype) else a

    def real(self, a: Array) -> Array:
        return self.xp.real(a) if self.is_complex(a.dtype) else a

    def rounded(self, a: Array) -> Array:
        """`a` as computed: a compiler may not merge the arithmetic before and after."""
        return a

    def keep(self, mask: Array, a: Array) -> Array:
        """`a` where `mask` holds, and zero elsewhere, even in place of NaN."""
        return self.xp.where(mask, a, self.zeros((), a.dtype))

    def fill(self, mask: Array, value: complex, a: Array) -> Array:
        """`value` where `mask` holds, and `a` elsewhere."""
        return self.xp.where(mask, self.full((), value, a.dtype), a)

    def diagonal(self, a: Array) -> Array:
        """The diagonals `(n, batch)` of a stack `(n, n, batch)`."""
        n, _, batch = a.shape
        return self.xp.reshape(a, (n * n, batch))[:: n + 1, :]

    def count(self, mask: Array, axis: int = -1) -> Array:
        xp = self.xp
        return xp.sum(xp.astype(mask, xp.int32), axis=axis, dtype=xp.int32)

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        """Σ a·b along a negative `axis`, with broadcasting and no conjugate."""
        return self.xp.sum(a * b, axis=axis)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        """`a @ b` at full precision. `like` is an array whose memory order would suit it."""
        return self.xp.matmul(a, b)

    def gram(self, a: Array) -> Array:
        """AᴴA for a stack `(batch, m, n)`."""
        return self.matmul(self.conj(self.xp.matrix_transpose(a)), a)

    def row_products(self, rows: Array, matrices: Array) -> Array:
        """Each row of `(batch, p)` times its own matrix of `(batch, p, q)`."""
        return self.matmul(rows[:, None, :], matrices)[:, 0, :]

    def stacked_product(self, a: Array, b: Array) -> Array:
        """Matrix products with the batch last: `(p, q, batch or 1)` by `(q, k, batch)`."""
        xp = self.xp
        (p, q, matrices), (_, k, batch) = a.shape, b.shape
        if matrices == 1:
            flat = xp.reshape(b, (q, k * batch))
            return xp.reshape(self.matmul(a[:, :, 0], flat), (p, k, batch))
        if k == 1:
            return self.dot(a, b[:, 0, :], -2)[:, None, :]
        product = self.matmul(xp.permute_dims(a, (2, 0, 1)), xp.permute_dims(b, (2, 0, 1)))
        return xp.permute_dims(product, (1, 2, 0))

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        """The library's own SVD of a stack `(batch, n, n)`."""
        return _unless_single(lambda a: self.xp.linalg.svd(a, full_matrices=False), a)

    def qr(self, a: Array) -> tuple[Array, Array]:
        """The library's own thin QR factorisation of a stack `(batch, m, n)`."""
        return _unless_single(self.xp.linalg.qr, a)

    # Branches and loops

    def is_concrete(self, a: Array) -> bool:
        return True

    def any(self, mask: Array) -> bool:
        """False only if nothing is set. Waits for an accelerator; True for a traced mask."""
        return not self.is_concrete(mask) or bool(self.xp.any(mask))

    def maybe_any(self, mask: Array) -> bool:
        """As `any`, but True rather than wait for an accelerator."""
        return not self.on_host or self.any(mask)

    def branch(self, flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        """Run `if_true`, or a shortcut with the same shapes that is allowed if not `flag`."""
        return if_true() if bool(flag) else if_false()

    def sweep(self, count: int, step: Callable[[T, Step], T], state: T) -> T:
        for j in range(count):
            state = step(state, Step(j, slice(0, j), slice(j + 1, None), slice(j, None)))
        return state

    def repeat(self, condition: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while bool(condition(state)):
            state = step(state)
        return state

    def scan(self, step: Callable[..., T], carry: T, *sequences: Any) -> T:
        """Run `carry = step(carry, *items)` down lists of numbers or the rows of arrays."""
        for items in _items_of(sequences):
            carry = step(carry, *items)
        return carry

    def recur(self, step: Recurrence, first: Array, second: Array, *sequences: Any) -> Array:
        """Stack p₀, p₁ and, for each item, the next term of a three-term recurrence."""
        terms = [first, second]
        for items in _items_of(sequences):
            factor, rest = step(*terms[-2:], *items)
            terms.append(factor * terms[-1] - rest)
        return self.xp.stack(terms)

    def compile(self, function: Callable[..., T], static: tuple[str, ...]) -> Callable[..., T]:
        return function

    def compile_once(self, function: Callable[..., T]) -> Callable[..., T]:
        return function

    # Derivatives

    def records_gradients(self) -> bool:
        """Whether an array that a callable closes over could be tracked for derivatives."""
        return False

    def differentiating(self, tree: Any) -> bool:
        """Whether a derivative may be asked of anything computed from `tree`."""
        return False

    def detach(self, tree: T) -> T:
        """The same values, as constants."""
        return tree

    def constants_only(self) -> AbstractContextManager[None]:
        """Surround work through which no derivative will be taken."""
        return nullcontext()

    def linearise(self, function: Callable[..., Array], columns: Sequence[Array]) -> Any:
        """The slopes of `function` by each of its `(signals, 1)` columns; None if unknown."""
        return None

    def graft(self, values: T, surrogate: T) -> T:
        """`values`, with the derivatives of a `surrogate` that is all but equal."""
        return tree_map(lambda a, b: a + (b - self.detach(b)), self.detach(values), surrogate)

    def implicit(self, solution: T, step: Callable[[T, Any, Any], T], problem: Any) -> T:
        """Give a detached `solution` of `problem` its derivatives.

        `step(solution, problem, moved)` is a Newton step towards the solution of a nearby problem
        `moved`. Its derivative by `moved` is the solution's; its value is never used.
        """
        return solution

    # Chunks and shards

    def is_spread(self, a: Array) -> bool:
        """Whether `a` lies in pieces, on several workers or devices."""
        return False

    def map_pieces(
        self, call: Callable[..., Any], parts: Sequence["Part"], batch: tuple[int, ...]
    ) -> Any:
        """`call(*arrays)`, for each piece of the batch where that piece lies."""
        return call(*(part.array for part in parts))

    def to_host(self, a: Array) -> Array:
        """For plots alone."""
        return np.asarray(a)

    # Tiles

    def tile_bytes(self) -> int:
        """The working memory that one tile should take."""
        return 32 * MEGABYTE

    def block_bytes(self) -> float:
        """The working memory past which one signal is taken in blocks of points."""
        return 48 * MEGABYTE

    def tile_size(self, count: int, footprint: int) -> int:
        """Signals per tile, when each needs `footprint` bytes. Tiles come out nearly equal."""
        most = max(1, self.tile_bytes() // max(footprint, 1))
        return max(1, -(-count // max(1, -(-count // most))))

    def take_rows(self, batch: T, index: slice | Array) -> T:
        def take(a: Array) -> Array:
            if a.shape[0] == 1:
                return a
            return a[index, ...] if isinstance(index, slice) else self.xp.take(a, index, axis=0)

        return tree_map(take, batch)

    def empty_rows(self, like: Array, count: int) -> Array:
        """Room for `count` rows like those of a tile, and in the same order in memory."""
        return self.xp.empty((count, *like.shape[1:]), dtype=like.dtype, device=self.device)

    def own_rows(self, a: Array, count: int) -> Array:
        """`a` with a writable row for each of `count` signals, even if they share one."""
        if a.shape[0] == count:
            return a
        return self.assign(self.zeros((count, *a.shape[1:]), a.dtype), ..., a)

    def put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        """`a[index] = rows` for a rising `index`. The standard has no scatter, so this gathers."""
        xp = self.xp
        everyone = self.arange(a.shape[0], index.dtype)
        last = self.full((), index.shape[0] - 1, index.dtype)
        source = xp.minimum(self.cast(xp.searchsorted(index, everyone), index.dtype), last)
        hit = xp.reshape(xp.take(index, source) == everyone, (-1,) + (1,) * (a.ndim - 1))
        return xp.where(hit, self.take_rows(rows, source), a)

    def positions(self, mask: Array) -> Array:
        """The indices at which a 1-D mask is set."""
        order = self.xp.argsort(self.xp.astype(~mask, self.xp.int8), stable=True)
        return order[: int(self.count(mask))]

    def run(self, task: Callable[[slice], None], spans: Sequence[slice], footprint: int) -> None:
        """Do `task` for every span, in any order. Each takes `footprint` bytes."""
        for span in spans:
            task(span)

    def map_tiles(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        """Apply `function` to a batch, a tile of signals at a time, and join the results."""
        count = batch_size(batch)
        size = self.tile_size(count, footprint)
        if count <= size:
            return function(batch if count == 1 else self.take_rows(batch, slice(0, count)))
        joined: list[Any] = []
        allocating = threading.Lock()

        def task(span: slice) -> None:
            tile = function(self.take_rows(batch, span))
            with allocating:
                if not joined:
                    joined.append(tree_map(lambda a: self.empty_rows(a, count), tile))
            for whole, part in zip(leaves(joined[0]), leaves(tile), strict=True):
                whole[span, ...] = part

        self.run(task, spans_of(count, size), size * footprint)
        return joined[0]

    def map_smoothly(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        """As `map_tiles`, for a `function` through which derivatives are taken."""
        if self.differentiating(batch):
            # A tape keeps every intermediate anyway, and writes in place would slow its replay.
            return function(batch)
        return self.map_tiles(function, batch, footprint)

    def map_parts(
        self, function: Callable[[Any], T], tile: Any, footprint: int, wanted: Array | None = None
    ) -> T:
        """Apply `function`, whose results have the batch last, to a tile in cache-sized parts.

        Work on the points wants few signals at a time, and work on the terms many. Results
        need be right only for the `wanted` signals.
        """
        return function(tile)

    def redo(
        self, function: Callable[[Any], T], batch: Any, footprint: int, chosen: Array, results: T
    ) -> T:
        """Overwrite the `chosen` rows of `results` with those of `function`; only they pay."""
        count = chosen.shape[0]
        index = self.positions(chosen)
        if index.shape[0] == count:
            return self.map_tiles(function, batch, footprint)

        latest = [tree_map(lambda a: self.own_rows(a, count), results)]

        def task(span: slice) -> None:
            rows = index[span]
            tile = function(self.take_rows(batch, rows))
            latest[0] = tree_map(lambda a, new: self.put_rows(a, rows, new), latest[0], tile)

        size = self.tile_size(index.shape[0], footprint)
        self.run(task, spans_of(index.shape[0], size), size * footprint)
        return latest[0]


class Limits(NamedTuple):
    """The limits of a floating-point type, as Python numbers."""

    bits: int
    eps: float
    tiny: float
    huge: float


_SINGLE = Limits(32, 2.0**-23, 2.0**-126, (2 - 2.0**-23) * 2.0**127)
_DOUBLE = Limits(64, 2.0**-52, 2.0**-1022, (2 - 2.0**-52) * 2.0**1023)


def _items_of(sequences: tuple[Any, ...]) -> Iterator[list[Any]]:
    first = sequences[0]
    for k in range(len(first) if isinstance(first, list) else first.shape[0]):
        yield [s[k] if isinstance(s, list) else s[k, ...] for s in sequences]


def _unless_single(factorise: Callable[[Array], Any], stack: Array) -> Any:
    """A stack of one is passed as a plain matrix, for which libraries have better routines."""
    if stack.shape[0] != 1:
        return tuple(factorise(stack))
    return tuple(factor[None, ...] for factor in factorise(stack[0, ...]))


def batch_size(batch: Any) -> int:
    """The number of signals in a batch."""
    return next((a.shape[0] for a in leaves(batch) if a.shape[0] != 1), 1)


def spans_of(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
