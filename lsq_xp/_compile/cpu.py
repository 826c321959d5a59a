"""Runs a kernel on the CPU, with one signal in each lane of a vector."""

import ctypes
import math
from collections.abc import Sequence
from typing import Any

from .._backend import HOST, Array
from .._backend.machine_code import COMPILER_LOCK, compile_llvm, vector_bits, why_no_llvm
from .kernel import Kernel
from .llvm import Module

HAS_CALLS = True  # a kernel may call routines, which are compiled once
# Bytes, as for a tile of array code. On longer signals each pass computes its values afresh.
_MOST_SCRATCH = 2**25
_ALIGNMENT = 64  # bytes, a cache line
# Points in each partial sum, at least. On long signals √points rounds less (Higham, chapter 4).
_LEAST_BLOCK = 64
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4, *[ctypes.c_void_p] * 3)

missing = why_no_llvm


class Compiled:
    """Takes the kernel's inputs, fills its `rows`, and returns its outputs `(outputs, signals)`."""

    def __init__(self, kernel: Kernel, _backend: Any = None) -> None:
        self.kernel, self.lanes = kernel, vector_bits() // kernel.real
        self.modules = {True: Module(kernel, self.lanes, store=True)}
        self.functions: dict[bool, Any] = {}

    def __call__(
        self, inputs: Sequence[Array], signals: int, points: int, rows: Sequence[Array] = ()
    ) -> Array:
        xp, kernel, stride = HOST.xp, self.kernel, -(-signals // self.lanes) * self.lanes
        store = self.modules[True].scratch_bytes * points <= _MOST_SCRATCH
        run = self.functions.get(store) or self._compile(store)
        out = xp.empty((len(kernel.outputs), stride), f"f{kernel.real // 8}")
        scratch = xp.empty(self.modules[store].scratch_bytes * points + _ALIGNMENT, xp.uint8)

        # Copies have to outlive the run.
        arrays: list[Array] = []
        table: list[int] = []
        for a, given in zip(inputs, kernel.inputs, strict=True):
            if given.along and given.shared:
                a = xp.ascontiguousarray(a[0].T)
            elif not given.along:
                a = xp.ascontiguousarray(a)
            arrays.append(a)
        for a in *arrays, *rows:
            steps = a.strides
            table += _address(a), (a.shape[0] > 1) * steps[0], steps[a.ndim > 1], steps[-1]
        addresses, start = (ctypes.c_int64 * len(table))(*table), _address(scratch)
        block = max(_LEAST_BLOCK, math.isqrt(points))
        # ctypes lets go of the GIL meanwhile.
        run(signals, points, block, stride, addresses, _address(out), start + -start % _ALIGNMENT)
        return out[:, :signals]

    def _compile(self, store: bool) -> Any:
        with COMPILER_LOCK:
            if store not in self.modules:
                self.modules[store] = Module(self.kernel, self.lanes, store=store)
            if store not in self.functions:
                module = self.modules[store]
                self.functions[store] = compile_llvm(module.text, _SIGNATURE, module.symbols)
            return self.functions[store]


def _address(a: Array) -> int:
    return int(a.__array_interface__["data"][0])
