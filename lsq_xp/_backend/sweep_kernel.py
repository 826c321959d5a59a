"""Compiles the recorded step of a `sweep`, so that a long one makes no call for each operation.

The kernel does the same operations in the same order, and so gives the same bits as NumPy.
"""

import collections
import ctypes
import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .library import Array
from .machine_code import compile_llvm, why_no_llvm

INSTRUCTIONS = {np.add: "fadd", np.subtract: "fsub", np.multiply: "fmul", np.divide: "fdiv"}
# A step is compiled once NumPy's calls for it have taken about as long as the compiler will.
_CALLS_BEFORE_COMPILING = 50_000


class StepCode(NamedTuple):
    """One step in float64. Values are numbered: the carry first, then an item of each sequence."""

    shared: tuple[bool, ...]  # whether each sequence has one number for all the signals
    constants: tuple[tuple[int, float], ...]
    operations: tuple[tuple[Any, int, int, int], ...]  # ufunc, left, right and result
    carried: tuple[int, ...]
    stored: tuple[int, ...]


_CALLS = collections.Counter[StepCode]()


def is_worth_compiling(code: StepCode, steps: int) -> bool:
    _CALLS[code] += steps * len(code.operations)
    return _CALLS[code] > _CALLS_BEFORE_COMPILING and _kernel(code) is not None


def run(
    code: StepCode, carry: Sequence[Any], sequences: Sequence[Array], stacks: Sequence[Array]
) -> None:
    """Fill the `stacks` `(steps, signals)`. Each row of those and the `sequences` is contiguous."""
    kernel, (steps, signals) = _kernel(code), stacks[0].shape
    assert kernel is not None
    state = [np.full(signals, value, np.float64) for value in carry]
    strided = (word for a in (*sequences, *stacks) for word in (a.ctypes.data, a.strides[0]))
    # ctypes lets go of the GIL meanwhile.
    kernel(steps, signals, *(a.ctypes.data for a in state), *strided)


@functools.cache
def _kernel(code: StepCode) -> Callable[..., None] | None:
    if why_no_llvm():
        return None
    integer, pointer = ctypes.c_int64, ctypes.c_void_p
    strided = (pointer, integer) * (len(code.shared) + len(code.stored))
    signature = ctypes.CFUNCTYPE(None, integer, integer, *[pointer] * len(code.carried), *strided)
    return compile_llvm(_source(code), signature, vectorise=True)


def _source(code: StepCode) -> str:
    """A loop over the steps j, around one over the signals i."""
    carries, names = len(code.carried), dict[int, str]()
    for index, value in code.constants:
        names[index] = "0x" + struct.pack(">d", value).hex()

    def name(index: int) -> str:
        return names.get(index, f"%v{index}")

    parameters, rows, body = [f"ptr noalias %row{k}" for k in range(carries)], [], []
    shared = (*[False] * carries, *code.shared, *[False] * len(code.stored))
    for k, is_shared in enumerate(shared):
        if k >= carries:
            parameters += [f"ptr noalias %array{k}", f"i64 %stride{k}"]
            rows.append(f"%offset{k} = mul i64 %j, %stride{k}")
            rows.append(f"%row{k} = getelementptr i8, ptr %array{k}, i64 %offset{k}")
        body.append(f"%at{k} = getelementptr double, ptr %row{k}, i64 {0 if is_shared else '%i'}")
    inputs = carries + len(code.shared)
    body += [f"%v{k} = load double, ptr %at{k}, align 1" for k in range(inputs)]
    for ufunc, left, right, result in code.operations:
        body.append(f"%v{result} = {INSTRUCTIONS[ufunc]} double {name(left)}, {name(right)}")
    targets = *enumerate(code.carried), *enumerate(code.stored, inputs)
    body += [f"store double {name(index)}, ptr %at{k}" for k, index in targets]
    return _LOOPS.format(
        parameters=", ".join(parameters), rows="\n".join(rows), body="\n".join(body)
    )


_LOOPS = """
define void @run(i64 %steps, i64 %signals, {parameters}) {{
entry:
br label %step
step:
%j = phi i64 [0, %entry], [%next_j, %stepped]
{rows}
br label %signal
signal:
%i = phi i64 [0, %step], [%next_i, %signal]
{body}
%next_i = add i64 %i, 1
%more_signals = icmp slt i64 %next_i, %signals
br i1 %more_signals, label %signal, label %stepped
stepped:
%next_j = add i64 %j, 1
%more_steps = icmp slt i64 %next_j, %steps
br i1 %more_steps, label %step, label %end
end:
ret void
}}
"""
