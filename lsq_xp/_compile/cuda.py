"""Compiles a kernel with `cupy.RawKernel`, and runs it on CuPy arrays."""

from collections.abc import Sequence
from typing import Any

from .._backend import Array
from .cuda_source import NAME, THREADS, source_of
from .kernel import Kernel

HAS_CALLS = False  # their arguments would leave the registers


def missing() -> str | None:
    """Nothing: CuPy compiles its own operations with the same compiler."""
    return None


class Compiled:
    """Takes the kernel's inputs, and returns its outputs `(outputs, signals)`, without waiting."""

    def __init__(self, kernel: Kernel, backend: Any) -> None:
        self.backend, self.outputs = backend, len(kernel.outputs)
        self.dtype = f"f{kernel.real // 8}"
        self.launch = backend.raw_kernel(source_of(kernel), NAME)

    def __call__(self, inputs: Sequence[Array], signals: int, points: int) -> Array:
        xp = self.backend.xp
        with self.backend.active():
            out = xp.empty((self.outputs, signals), dtype=self.dtype)
            # A kernel gets the address of an array, and not its strides.
            arguments = xp.int64(signals), xp.int64(points), out, *map(xp.ascontiguousarray, inputs)
            self.launch(-(-signals // THREADS), THREADS, arguments)
        return out
