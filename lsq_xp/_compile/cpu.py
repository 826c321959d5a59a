"""Compiles a kernel for this processor with llvmlite, and runs it on NumPy arrays."""

import ctypes
from collections.abc import Sequence
from typing import Any

from .._backend import HOST, Array
from .._backend.machine_code import compile_llvm, has_llvm
from .kernel import Kernel
from .llvm import Module

HAS_CALLS = True
_VECTOR_BITS = 256  # AVX2's; narrower units take a vector in two parts, which hides latency
_ALIGNMENT = 64  # bytes, a cache line
_SIGNATURE = ctypes.CFUNCTYPE(
    None,
    ctypes.c_int64,
    ctypes.c_int64,
    ctypes.c_void_p,
    ctypes.c_void_p,
    ctypes.c_int64,
    ctypes.c_void_p,
)


def missing() -> str | None:
    """What prevents kernels for the processor, if anything."""
    return None if has_llvm() else 'it needs llvmlite: install that, or lsq_xp\'s extra "compile"'


class Compiled:
    """Takes the kernel's inputs, and returns its outputs `(outputs, signals)`."""

    def __init__(self, kernel: Kernel, _backend: Any = None) -> None:
        self.lanes, self.outputs = _VECTOR_BITS // kernel.real, len(kernel.outputs)
        self.dtype = f"f{kernel.real // 8}"
        module = Module(kernel, self.lanes)
        self.scratch_bytes = module.scratch_bytes
        self.engine = compile_llvm(module.text, module.symbols)
        self.function = _SIGNATURE(self.engine.get_function_address("run"))

    def __call__(self, inputs: Sequence[Array], signals: int, points: int) -> Array:
        xp, stride = HOST.xp, -(-signals // self.lanes) * self.lanes
        inputs = [xp.require(a, requirements="CA") for a in inputs]
        addresses = xp.array([a.ctypes.data for a in inputs], xp.uintp)
        out = xp.empty((self.outputs, stride), self.dtype)
        scratch = xp.empty(self.scratch_bytes * points + _ALIGNMENT, xp.uint8)
        aligned = scratch.ctypes.data + -scratch.ctypes.data % _ALIGNMENT
        # ctypes lets go of the GIL meanwhile.
        self.function(signals, points, addresses.ctypes.data, out.ctypes.data, stride, aligned)
        return out[:, :signals]
