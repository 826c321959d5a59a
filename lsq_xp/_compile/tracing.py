"""The backend of traced arrays: it records array code, loops and scans included, as a `Kernel`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from .._backend import HOST, Array, Backend, DType, Progress, leaves, with_leaves
from . import arrays, selection
from .arrays import Traced, kind_of
from .kernel import Input, Kernel, Value
from .points import POINTS, refuse

# A routine with fewer arguments is inlined: that compiles quickly, and keeps values in registers.
_LEAST_ROUTINE = 36


class TracingBackend(Backend):
    is_kernel = True

    def __init__(self, real: DType, *, calls: bool = False) -> None:
        """`calls` says whether the compiler takes a kernel that calls others."""
        super().__init__(arrays.xp, None)
        self.routines: dict[Any, tuple[Kernel, Traced]] | None = {} if calls else None
        self.real = HOST.xp.dtype(real)
        self.kernel = Kernel(8 * self.real.itemsize)
        #: Whether the signal needs work that `apply_where` has left to array code.
        self.rejected = self.full((1,), False, bool)

    def input(self, dtype: DType, shape: tuple[Any, ...], *, shared: bool) -> Traced:
        """A new input of the kernel, `(1, *shape)`. Any axis of points is the last."""
        lengths, axis = arrays.stored((1, *shape))
        kind = kind_of(HOST.xp.dtype(dtype), self.kernel)
        values = self.kernel.input(Input(kind, shared, math.prod(lengths), axis is not None))
        return Traced(self, _as_objects(values, lengths), dtype, axis)

    # Arrays

    def has_float64(self) -> bool:
        return True

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return values if isinstance(values, Traced) else arrays.constant(self, values, dtype)

    def full(self, shape: tuple[int, ...], value: complex, dtype: DType) -> Array:
        return self.xp.broadcast_to(self.asarray(value, dtype), shape)

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return self.full(shape, 0, dtype)

    def arange(self, count: int, dtype: DType = None) -> Array:
        if count is POINTS:
            index = Traced(self, _as_objects([self.kernel.point()], (1,)), self.xp.int32, 0)
            return self.cast(index, dtype or self.xp.int32)
        return self.asarray(range(count), dtype or self.xp.int32)

    def length(self, entry: int) -> Any:
        return self.asarray(entry, self.xp.int32) if entry is POINTS else entry

    def assign(self, a: Array, index: Any, value: Array) -> Array:
        value, values = value if isinstance(value, Traced) else self.asarray(value), a.values.copy()
        value = self.xp.broadcast_to(self.cast(value, a.dtype), a[index].shape)
        values[index] = value.values[()]
        return a.holding(values, a.axis)

    def subtract_at(self, a: Array, index: Any, value: Array) -> Array:
        return self.assign(a, index, a[index] - value)

    def shifted(self, a: Array, by: int) -> Array:
        if a.axis != a.ndim - 1:
            return super().shifted(a, by)
        column = self.xp.permute_dims(a, (-1, *range(a.ndim - 1)))
        zero = self.zeros(column.shape[1:], a.dtype)
        (moved,) = self.sweep(lambda last, now: (now, (last,)), zero, [column], reverse=by < 0)
        return self.xp.permute_dims(moved, (*range(1, a.ndim), 0))

    def remainder(self, a: Array, divisor: Array) -> Array:
        return arrays.elementwise("fmod", a, divisor)

    def count(self, mask: Array, axis: int = -1) -> Array:
        return self.xp.sum(self.cast(mask, self.xp.int32), axis=axis)

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        return self.xp.sum(arrays.sparse_product(a, b), axis=axis)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        return self.dot(a[..., None], b[..., None, :, :], -2)

    def inner(self, a: Array, b: Array) -> Array:
        return self.dot(a[..., None, :], b[..., None, :, :], -1)

    def one_of(self, usable: Array) -> Callable[[Array], Array]:
        return lambda a: selection.greatest(self.xp.where(usable, a, -math.inf), -1, True)

    def order_statistics(self, values: Array, among: Array, ranks: Array) -> Array:
        values = selection.finite_among(values, among)
        return self.xp.stack([selection.select(values, k) for k in self.xp.unstack(ranks, 1)], 1)

    def neighbouring_order_statistics(self, values: Array, among: Array, ranks: Array) -> Array:
        values = selection.finite_among(values, among)
        first = selection.select(values, ranks[:, 0])
        return self.xp.stack([first, selection.following(values, first, ranks[:, 1])], axis=1)

    # Branches and loops

    def is_concrete(self, a: Array) -> bool:
        return False

    def may_any(self, mask: Array, saving: int = 0) -> bool:
        return not all(value.equals(0) for value in mask.values.flat)

    def if_any(
        self, mask: Array, work: Callable[[], Any], shortcut: Callable[[], Any], saving: int = 0
    ) -> Any:
        if not self.may_any(mask):
            return shortcut()
        never, mask = self.asarray(False), self.xp.any(mask)
        return self._loop((mask, shortcut()), lambda _: (never, work()), rare=True)[1]

    def apply_where(
        self,
        mask: Array,
        function: Callable[[Any], Any],
        batch: Any,
        otherwise: Any,
        footprint: int | None = None,
        *,
        cheap: bool = False,
    ) -> Any:
        """A `cheap` function is a branch. Any other is left to array code, with its signal."""
        if not cheap:
            self.rejected = self.rejected | mask
            return otherwise
        return self.if_any(
            mask, lambda: self.where_rows(mask, function(batch), otherwise), lambda: otherwise
        )

    def while_loop(
        self, condition: Callable[[Any], Array], step: Callable[[Any], Any], state: Any
    ) -> Any:
        """`step` must leave a state alone once `condition` is false: it may run again.

        Nothing can interrupt a kernel, so the `condition` must count the steps against a limit.
        """

        def advance(both: Any) -> Any:
            return condition(new := step(both[1])), new

        return self._loop((condition(state), state), advance)[1]

    def repeat(self, count: int, step: Callable[[Any, Array], Any], state: Any) -> Any:
        def advance(both: Any) -> Any:
            return both[0] + 1, step(both[1], both[0])

        first = self.zeros((), self.xp.int32), state
        return self.while_loop(lambda both: both[0] < count, advance, first)[1]

    def iterate(
        self,
        step: Callable[..., Progress],
        constants: Any,
        start: Progress,
        limit: Any,
        leave: int = 0,
    ) -> tuple[Any, Array, Array]:
        def advance(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
            return self._advance(step, constants, *state)

        state = start, self.zeros((1,), self.xp.int32)
        if start.answer is None:
            state = (
                start._replace(answer=self._zeros_like(lambda: advance(state)[0].answer)),
                state[1],
            )
        # Signals that share a vector start together, so all that are left reach the limit at once.
        progress, steps = self.while_loop(lambda s: ~s[0].done & (s[1] < limit), advance, state)
        return progress.answer, progress.done, steps

    def sweep(
        self, step: Callable[..., Any], carry: Any, rows: Sequence[Array], *, reverse: bool = False
    ) -> tuple[Array, ...]:
        if rows[0].axis != 0:
            return super().sweep(step, carry, rows, reverse=reverse)
        like, items = leaves(carry), [a.holding(a.values[0, ...], None) for a in rows]
        with self.kernel.scan(flat_values(like), reverse=reverse) as scan:
            following, results = step(with_leaves(carry, _refilled(like, scan.state)), *items)
            scan.following = self._conformed(leaves(following), like)
            scan.outputs = flat_values(results)
        return tuple(a.holding(a.values[None, ...], 0) for a in _refilled(results, scan.results))

    def compile(self, function: Callable[..., Any], static: tuple[str, ...] | None = None) -> Any:
        """A function of real arrays without points, from which one array comes, is traced once."""

        def call(*given: Traced) -> Traced:
            if self.routines is None or sum(a.values.size for a in given) < _LEAST_ROUTINE:
                return function(*given)
            key = function, *(a.shape for a in given)
            if key not in self.routines:
                self.routines[key] = _routine(function, given, self.real)
            routine, like = self.routines[key]
            values = self.kernel.call(routine, flat_values(given))
            return Traced(self, _as_objects(values, like.shape), like.dtype)

        return call

    def _loop(self, first: Any, step: Callable[[Any], Any], *, rare: bool = False) -> Any:
        """The first leaf says whether to go on. A signal for which it is false is not rejected."""
        like = [*leaves(first), self.rejected]
        along = [a.axis is not None for a in like for _ in range(a.values.size)]
        with self.kernel.loop(flat_values(like), along, rare=rare) as loop:
            *state, before = _refilled(like, loop.state)
            self.rejected = none = self.xp.zeros_like(before)
            following = leaves(step(with_leaves(first, state)))
            rejects = self.rejected is not none
            loop.following = self._conformed(
                [*following, before | (self.rejected & state[0])], like
            )
        *results, after = _refilled(like, loop.results)
        self.rejected = after if rejects else like[-1]
        return with_leaves(first, results)

    def _conformed(self, new: Sequence[Traced], old: Sequence[Traced]) -> list[Value]:
        pairs = zip(new, old, strict=True)
        return flat_values([self.xp.broadcast_to(self.cast(a, b.dtype), b.shape) for a, b in pairs])

    def _zeros_like(self, function: Callable[[], Any]) -> Any:
        """Zeros in the shapes of its results. Nothing uses its own values, so none is computed."""
        rejected = self.rejected
        with self.kernel.loop([], []):
            tree = function()
        self.rejected = rejected
        return with_leaves(tree, map(self.xp.zeros_like, leaves(tree)))


def _routine(
    function: Callable[..., Traced], given: Sequence[Traced], real: DType
) -> tuple[Kernel, Traced]:
    if any(a.axis is not None for a in given):
        refuse("a routine of the points")
    backend = TracingBackend(real)

    def argument(like: Traced) -> Traced:
        values = [backend.input(real, (), shared=False) for _ in range(like.values.size)]
        return backend.xp.reshape(backend.xp.concat(values), like.shape)

    result = function(*map(argument, given))
    backend.kernel.outputs = flat_values([result])
    return backend.kernel, result


def flat_values(tree: Sequence[Traced]) -> list[Value]:
    return [value for a in tree for value in a.values.flat]


def _refilled(like: Sequence[Traced], values: Sequence[Value]) -> list[Traced]:
    supply = iter(values)
    return [a.holding(_as_objects(supply, a.values.shape), a.axis) for a in like]


def _as_objects(values: Any, shape: tuple[int, ...]) -> Any:
    return HOST.xp.fromiter(values, object, math.prod(shape)).reshape(shape)
