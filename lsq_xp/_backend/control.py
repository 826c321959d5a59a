"""Branches, loops and derivatives, as an eager library without autodiff runs them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .operations import Array, Operations
from .threads import heed_interrupt
from .tree import tree_map

T = TypeVar("T")
#: `step(pₖ₋₁, pₖ, *items)` gives the f and r of pₖ₊₁ = f·pₖ - r.
Recurrence: TypeAlias = Callable[..., tuple[Array, Array]]


class Step(NamedTuple):
    """One step of a sweep over the columns of a factorisation.

    A compiled loop needs fixed shapes, so there the slices cover everything. A sweep must
    therefore hold zeros in what it has not reached, and ignore what it writes behind itself.
    """

    j: Any
    before: slice
    after: slice
    onward: slice  # j and after


class Control(Operations):
    #: Whether calls are traced and compiled, so that Python loops unroll.
    compiles = False
    #: Whether reading a value is free. On an accelerator it stalls the queue.
    on_host = True
    has_autodiff = False

    # Branches and loops

    def is_concrete(self, a: Array) -> bool:
        return True

    def any(self, mask: Array) -> bool:
        """False only if nothing is set. Waits for an accelerator; True for a traced mask."""
        return not self.is_concrete(mask) or bool(self.xp.any(mask))

    def maybe_any(self, mask: Array) -> bool:
        """As `any`, but True rather than wait for an accelerator."""
        return not self.on_host or self.any(mask)

    def surely_all(self, mask: Array) -> bool:
        """True only if everything is set, and that can be known without waiting."""
        return self.on_host and self.is_concrete(mask) and bool(self.xp.all(mask))

    def patch(self, mask: Array, value: complex, a: Array) -> Array:
        """As `fill`, for a mask of the same shape that is seldom set. It may return `a` itself."""
        return self.fill(mask, value, a) if self.compiles or self.maybe_any(mask) else a

    def branch(self, flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        """Run `if_true`, or a shortcut with the same shapes that is allowed if not `flag`."""
        return if_true() if bool(flag) else if_false()

    def if_any(self, mask: Array, work: Callable[[], T], shortcut: Callable[[], T]) -> T:
        """As `branch` on whether anything is set, but it works rather than wait to know."""
        return work() if self.maybe_any(mask) else shortcut()

    def sweep(self, count: int, step: Callable[[T, Step], T], state: T) -> T:
        for j in range(count):
            heed_interrupt()
            state = step(state, Step(j, slice(0, j), slice(j + 1, None), slice(j, None)))
        return state

    def repeat(self, condition: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while bool(condition(state)):
            state = step(state)
        return state

    def scan(self, step: Callable[..., T], carry: T, *sequences: Any) -> T:
        """Run `carry = step(carry, *items)` down lists of numbers or the rows of arrays."""
        for items in _items_of(sequences):
            heed_interrupt()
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


def _items_of(sequences: tuple[Any, ...]) -> Iterator[list[Any]]:
    first = sequences[0]
    for k in range(len(first) if isinstance(first, list) else first.shape[0]):
        yield [s[k] if isinstance(s, list) else s[k, ...] for s in sequences]
