"""The backend of traced arrays: it records array code, loops included, as a `Kernel`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from .._backend import HOST, Array, Backend, DType, Progress, leaves, with_leaves
from . import arrays
from .arrays import POINTS, Traced, kind_of
from .kernel import Input, Kernel, Value

# A routine with fewer arguments is inlined: that compiles quickly, and keeps values in registers.
_LEAST_ROUTINE = 36


class TracingBackend(Backend):
    def __init__(self, real: DType, *, calls: bool = False) -> None:
        """`calls` says whether the compiler takes a kernel that calls others."""
        super().__init__(arrays.xp, None)
        self.routines: dict[Any, tuple[Kernel, Traced]] | None = {} if calls else None
        self.real = HOST.xp.dtype(real)
        self.kernel = Kernel(8 * self.real.itemsize)

    def input(self, dtype: DType, columns: int | None, *, shared: bool) -> Traced:
        """A new input of the kernel, `(1, columns)`; its columns are the points if None."""
        values = self.kernel.input(
            Input(kind_of(HOST.xp.dtype(dtype), self.kernel), shared, columns)
        )
        row = HOST.xp.broadcast_to(HOST.xp.array(values, object), (1, columns or POINTS))
        return Traced(self, row, dtype)

    # Arrays

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return arrays.constant(self, values, dtype)

    def full(self, shape: tuple[int, ...], value: complex, dtype: DType) -> Array:
        return self.asarray(HOST.xp.full(shape, value), dtype)

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return self.full(shape, 0, dtype)

    def arange(self, count: int, dtype: DType = None) -> Array:
        return self.asarray(range(count), dtype or self.xp.int32)

    def assign(self, a: Array, index: Any, value: Array) -> Array:
        value, values = value if isinstance(value, Traced) else self.asarray(value), a.values.copy()
        values[index] = self.cast(value, a.dtype).values
        return a.holding(values)

    def count(self, mask: Array, axis: int = -1) -> Array:
        return self.xp.sum(self.cast(mask, self.xp.int32), axis=axis)

    def inner(self, a: Array, b: Array) -> Array:
        return self.dot(a[..., None, :], b[..., None, :, :], -1)

    def order_statistics(self, values: Array, among: Array, ranks: Array) -> Array:
        """Bisection between values of the data (Torben Mogensen's method), which stores nothing."""
        xp, values, among = self.xp, values[:, None, :], among[:, None, :]

        def ends(low: Array, high: Array) -> tuple[Array, Array]:
            below = xp.max(xp.where(among & low, values, -math.inf), axis=-1)
            return below, xp.min(xp.where(among & high, values, math.inf), axis=-1)

        def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            least, most, passes = state
            # Rounding may put it on the upper end, and flushing under the lower.
            middle = least / 2 + most / 2
            middle = xp.where((least < middle) & (middle < most), middle, least)
            under = values <= middle[..., None]
            (below, above), is_under = ends(under, ~under), self.count(among & under) > ranks
            least, most = (
                xp.where((least < most) & ~is_under, above, least),
                xp.where((least < most) & is_under, below, most),
            )
            return least, most, passes + 1

        def is_open(state: tuple[Array, Array, Array]) -> Array:
            return xp.any(state[0] < state[1], axis=1) & (state[2] < most_passes)

        # Each pass halves the interval, and so many take the widest to the narrowest.
        finite, info = xp.isfinite(values), self.finfo(values.dtype)
        most_passes = 2 + math.log2(info.huge) - math.log2(info.tiny) - math.log2(info.eps)
        most, least = (xp.broadcast_to(a, ranks.shape) for a in ends(finite, finite))
        return self.while_loop(is_open, halve, (least, most, self.zeros((1,), xp.int32)))[0]

    # Branches and loops

    def is_concrete(self, a: Array) -> bool:
        return False

    def if_any(
        self, mask: Array, work: Callable[[], Any], shortcut: Callable[[], Any], saving: int = 0
    ) -> Any:
        while mask.ndim:
            mask = self.xp.any(mask, axis=-1)
        never = self.asarray(False)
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
        """A kernel has one signal, so this is a rare branch."""
        return self.if_any(mask, lambda: function(batch), lambda: otherwise)

    def while_loop(
        self, condition: Callable[[Any], Array], step: Callable[[Any], Any], state: Any
    ) -> Any:
        """`step` must leave a state alone once `condition` is false: it may run again."""

        def advance(both: Any) -> Any:
            return condition(new := step(both[1])), new

        return self._loop((condition(state), state), advance)[1]

    def iterate(
        self,
        step: Callable[..., Progress],
        constants: Any,
        start: Progress,
        limit: Any,
        leave: int = 0,
    ) -> tuple[Any, Array, Array]:
        # Signals that share a vector start together, so all that are left reach the limit at once.
        progress, steps = self.while_loop(
            lambda state: ~state[0].done & (state[1] < limit),
            lambda state: self._advance(step, constants, *state),
            (start, self.zeros((1,), self.xp.int32)),
        )
        return progress.answer, progress.done, steps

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
            return Traced(self, HOST.xp.array(values, object).reshape(like.shape), like.dtype)

        return call

    def _loop(self, first: Any, step: Callable[[Any], Any], *, rare: bool = False) -> Any:
        like = leaves(first)

        def tree_of(values: Sequence[Value]) -> Any:
            supply = iter(values)
            filled = (
                HOST.xp.fromiter(supply, object, a.values.size).reshape(a.shape) for a in like
            )
            return with_leaves(first, map(Traced.holding, like, filled))

        with self.kernel.loop(flat_values(like), rare=rare) as loop:
            pairs = zip(leaves(step(tree_of(loop.state))), like, strict=True)
            loop.following = flat_values(
                [self.xp.broadcast_to(self.cast(a, b.dtype), b.shape) for a, b in pairs]
            )
        return tree_of(loop.results)


def _routine(
    function: Callable[..., Traced], given: Sequence[Traced], real: DType
) -> tuple[Kernel, Traced]:
    backend = TracingBackend(real)

    def argument(like: Traced) -> Traced:
        values = [backend.input(real, 1, shared=False) for _ in range(like.values.size)]
        return backend.xp.reshape(backend.xp.concat(values), like.shape)

    result = function(*map(argument, given))
    backend.kernel.outputs = flat_values([result])
    return backend.kernel, result


def flat_values(tree: Sequence[Traced]) -> list[Value]:
    return [value for a in tree for value in a.values.flat]
