"""The backend of any array API library: eager, and without derivatives."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from .executor import Executor
from .library import Array
from .loops import T
from .tree import tree_map


class Backend(Executor):
    """A `Library`, its `Kernels`, `Loops` and `Executor`, and the hooks for derivatives below."""

    #: Whether its arrays are only recipes, which another backend computes chunk by chunk.
    lazy = False
    has_autodiff = False
    #: Whether its arrays stand for one signal in a kernel. That sums in blocks of its own accord,
    #: and leaves QR to array code.
    is_kernel = False
    #: The module of `_compile` that makes kernels for its arrays, if any does.
    compiler: str | None = None
    #: Whether each signal of a kernel has a thread of its own, and so waits for few others.
    has_thread_per_signal = False

    def on_compiler(self, function: Callable[[Any], T], tree: Any) -> T:
        """`function(tree)`, on the arrays that `compiler` takes."""
        return function(tree)

    def traces_closures(self) -> bool:
        """Whether the arrays that a user's callable closes over may be traced."""
        return False

    def fingerprint(self, function: Callable[[Any], Any], arguments: Any) -> str | None:
        """Text that is equal only for functions that compute the same, closures included.

        None if there is none, or if nothing would be compiled for the function anyway.
        """
        return None

    def differentiating(self, tree: Any) -> bool:
        """Whether a derivative may be asked of anything computed from `tree`."""
        return False

    def detach(self, tree: T) -> T:
        """The same values, as constants."""
        return tree

    def no_grad(self) -> AbstractContextManager[None]:
        """Surround work through which no derivative will be taken."""
        return nullcontext()

    def jacobian(self, function: Callable[..., Array], columns: Sequence[Array]) -> Any:
        """The derivatives of `function` by each of its `(signals, 1)` columns; None if unknown."""
        return None

    def custom_jvp(self, values: T, surrogate: T) -> T:
        """`values`, with the derivatives of a `surrogate` that is all but equal."""
        return tree_map(lambda a, b: a + (b - self.detach(b)), self.detach(values), surrogate)

    def implicit(self, solution: T, step: Callable[[T, Any, Any], T], problem: Any) -> T:
        """Give a detached `solution` of `problem` its derivatives.

        `step(solution, problem, moved)` is a Newton step towards the solution of a nearby problem
        `moved`. Its derivative by `moved` is the solution's; its value is never used.
        """
        return solution
