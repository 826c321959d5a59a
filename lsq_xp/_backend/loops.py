"""Branches and loops, as an eager library runs them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .kernels import Kernels
from .library import Array
from .threads import heed_interrupt

T = TypeVar("T")
#: `step(pₖ₋₁, pₖ, *items)` gives the f and r of pₖ₊₁ = f·pₖ - r.
Recurrence: TypeAlias = Callable[..., tuple[Array, Array]]
#: `step(carry, *items)` gives the next carry, of the same shapes, and the results of that step.
Sweep: TypeAlias = Callable[..., tuple[Any, Sequence[Array]]]
# Bytes that take an accelerator about half a millisecond, some ten times the stall of a wait.
_WORTH_A_WAIT = 2**28


class Step(NamedTuple):
    """The index of a loop over the columns of a factorisation, and the slices around it.

    A compiled loop needs fixed shapes, so there the slices cover everything. A loop must
    therefore keep zeros in the columns after j, and not rely on what it writes to those before.
    """

    j: Any
    before: slice
    after: slice


class Loops(Kernels):
    #: Whether reading a value is free. On an accelerator it stalls the queue.
    _on_host = True

    def is_concrete(self, a: Array) -> bool:
        """Whether the values of `a` can be read at all. Under a trace they cannot."""
        return True

    def is_known(self, a: Array) -> bool:
        """Whether the values of `a` can be read without waiting for them."""
        return self._on_host and self.is_concrete(a)

    def any(self, mask: Array) -> bool:
        """False only if nothing is set. It waits for an accelerator."""
        return not self.is_concrete(mask) or bool(self.xp.any(mask))

    def may_any(self, mask: Array, saving: int = 0) -> bool:
        """As `any`, but on an accelerator simply True, since reading `mask` would stall it.

        It is read even there if False would let the caller skip enough work: `saving` bytes.
        """
        return not self._should_wait(saving) or self.any(mask)

    def if_any(
        self, mask: Array, work: Callable[[], T], shortcut: Callable[[], T], saving: int = 0
    ) -> T:
        """`work()`, or a `shortcut()` that gives the same if nothing is set. See `may_any`."""
        return work() if self.may_any(mask, saving) else shortcut()

    def fori_loop(self, count: int, step: Callable[[T, Step], T], state: T) -> T:
        for j in range(count):
            heed_interrupt()
            state = step(state, Step(j, slice(0, j), slice(j + 1, None)))
        return state

    def repeat(self, count: int, step: Callable[[T, Any], T], state: T) -> T:
        """`step(state, j)` for j under `count`. Unlike `fori_loop`, a kernel does not unroll it."""
        return self.fori_loop(count, lambda state, at: step(state, at.j), state)

    def while_loop(self, condition: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while bool(condition(state)):
            state = step(state)
        return state

    def scan(self, step: Callable[..., T], carry: T, *sequences: Any) -> T:
        """Run `carry = step(carry, *items)` down lists of numbers or the rows of arrays."""
        for items in _items_of(sequences):
            heed_interrupt()
            carry = step(carry, *items)
        return carry

    def recurrence(self, step: Recurrence, first: Array, second: Array, *sequences: Any) -> Array:
        """Stack p₀, p₁ and, for each item, the next term of a three-term recurrence."""
        terms = [self.xp.broadcast_to(first, second.shape), second]
        for items in _items_of(sequences):
            factor, rest = step(*terms[-2:], *items)
            terms.append(factor * terms[-1] - rest)
        return self.xp.stack(terms)

    def sweep(
        self, step: Sweep, carry: Any, rows: Sequence[Array], *, reverse: bool = False
    ) -> tuple[Array, ...]:
        """Stack the results of `step` down the first axis of `rows`, or up it.

        A step may only negate, and apply elementwise functions of two operands.
        """
        way, results = -1 if reverse else 1, []
        for items in zip(*(self.xp.unstack(a)[::way] for a in rows), strict=True):
            heed_interrupt()
            carry, latest = step(carry, *items)
            results.append(latest)
        return tuple(self.xp.stack(column[::way]) for column in zip(*results, strict=True))

    def compile(self, function: Callable[..., T], static: tuple[str, ...] | None = None) -> Any:
        """With the names of its `static` options, a function is compiled once for all calls."""
        return function

    def _should_wait(self, saving: int) -> bool:
        return self._on_host or saving > _WORTH_A_WAIT


def _items_of(sequences: tuple[Any, ...]) -> Iterator[list[Any]]:
    first = sequences[0]
    for k in range(len(first) if isinstance(first, list) else first.shape[0]):
        yield [s[k] if isinstance(s, list) else s[k, ...] for s in sequences]
