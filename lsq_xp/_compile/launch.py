"""Runs a function of a tile as a kernel, and gives the signals that it rejects to array code."""

from collections.abc import Callable, Hashable
from typing import Any

from .._backend import Array, Backend, backend_of, leaves
from .._warnings import PerformanceWarning, warn
from .fusion import Fused, fused
from .kernel import UnsupportedError
from .policy import KERNELS, check_compiler, is_repaid, note_outcome, structure_of

#: A tile's arrays with the points last, and its others. Each has one row or one for each signal.
Arguments = tuple[Any, Any]


class Launcher:
    """The kernel of one call. It is compiled by `ready`, or when a tile first needs it."""

    def __init__(
        self, function: Callable[..., Any], batch: Arguments, real: Any, kind: tuple[Any, ...]
    ) -> None:
        self.function, self.batch, self.real, self.kind = function, batch, real, kind
        self.kernel, self.failed = KERNELS.get(kind), False
        #: Whether it has served any tile.
        self.ran = False

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        batch: Arguments,
        real: Any,
        key: Hashable,
        *,
        seconds: float,
        obstacle: str | None,
        wanted: bool | None,
    ) -> "Launcher | None":
        """A launcher of `function(along, across)`, if `compile=wanted` calls for one.

        `key` tells apart all that the function does beyond its arguments, which array code would
        take so many `seconds` for. An `obstacle` is what the caller knows to prevent a kernel.
        """
        backend = backend_of(batch)
        if wanted is None and (obstacle or backend.compiler is None):
            return None
        try:
            if obstacle:
                raise UnsupportedError(obstacle)
            kind = key, type(real), real, backend.compiler, structure_of(*batch)
            launcher = cls(function, batch, real, kind)
            if launcher.kernel is None:
                if wanted is None and not is_repaid(launcher.kind, seconds):
                    return None
                check_compiler(backend)
            if not all(map(backend.is_concrete, leaves(batch))):
                raise UnsupportedError("a kernel takes part in no transform")
            if wanted:
                launcher.ran = bool(launcher.compiled(backend))
        except (UnsupportedError, RuntimeError, OSError) as reason:
            if wanted:
                raise ValueError(f"compile=True cannot be served: {reason}") from None
            return None
        return launcher

    def compiled(self, backend: Backend) -> Fused:
        def of_signal(along: Any, across: Any) -> tuple[Any, Array]:
            return self.function(along, across), backend_of(along).rejected  # type: ignore[attr-defined]

        def build(sample: Arguments) -> None:
            real = getattr(backend_of(sample).xp, f"float{backend.finfo(self.real).bits}")
            self.kernel = KERNELS[self.kind] = fused(of_signal, *sample, real, self.kind)
            note_outcome(self.kind[0], has_kernel=True)

        if self.kernel is None:
            # Two signals show which arrays differ between them. A tile of one has the same layout.
            backend.on_compiler(build, backend.take_rows(self.batch, slice(0, 2)))
        assert self.kernel is not None
        return self.kernel

    def ready(self, backend: Backend) -> Fused | None:
        """The kernel, unless it cannot be compiled."""
        try:
            return None if self.failed else self.compiled(backend)
        except (UnsupportedError, RuntimeError, OSError) as error:
            note_outcome(self.kind, has_kernel=False)
            self.failed = True
            if not isinstance(error, UnsupportedError):
                message = f"The kernel failed to compile, so array code serves: {error}"
                warn(message, PerformanceWarning)
            return None

    def __call__(
        self,
        tile: Any,
        arguments: Arguments,
        by_arrays: Callable[[Any], Any],
        footprint: int,
        complete: Callable[[Any], Any] = lambda result: result,
    ) -> Any:
        """What `by_arrays(tile)` gives, once the kernel's own result is made `complete`."""
        backend = backend_of(arguments)
        if (kernel := self.ready(backend)) is None:
            return by_arrays(tile)
        (result, rejected), self.ran = backend.on_compiler(lambda a: kernel(*a), arguments), True
        return backend.apply_where(rejected, by_arrays, tile, complete(result), footprint)
