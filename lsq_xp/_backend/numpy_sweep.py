"""`sweep` on NumPy, where a row is so short that the calls cost as much as their arithmetic.

So a step runs once, to record its operations. The rest repeat those in a bare loop, which writes
each result straight into its stack, or in a kernel that is compiled from them.
"""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from . import sweep_kernel
from .library import Array
from .loops import Sweep
from .threads import heed_interrupt
from .tree import leaves, tree_map, with_leaves

_STEPS_BETWEEN_INTERRUPT_CHECKS = 64  # which take about a millisecond
# Elements on which an operation takes as long as waking a thread, some ten microseconds.
_LONG_ROW = 2**15


class _ShortRowLock:
    """One thread at a time sweeps short rows: passing the GIL at each call doubles the time."""

    def __init__(self) -> None:
        self.reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.reset)

    def reset(self) -> None:
        self.lock = threading.RLock()

    def for_row(self, row: int) -> AbstractContextManager[Any]:
        has_gil = getattr(sys, "_is_gil_enabled", lambda: True)()
        return self.lock if has_gil and row < _LONG_ROW else nullcontext()


_SHORT_ROW_LOCK = _ShortRowLock()


class _Operation(NamedTuple):
    """All but the ufunc are indices in the list of values."""

    ufunc: Any
    left: int
    right: int
    result: int


class _Recorded(np.lib.mixins.NDArrayOperatorsMixin):
    """A value that is appended to `values`, and logs the arithmetic on it in `operations`."""

    def __init__(self, value: Any, values: list[Any], operations: list[_Operation]) -> None:
        self.index, self.values, self.operations = len(values), values, operations
        values.append(value)

    def __neg__(self) -> Any:
        return self * -1

    def __array_ufunc__(self, ufunc: Any, _method: str, *operands: Any) -> "_Recorded":
        lists = self.values, self.operations
        a, b = (v if type(v) is _Recorded else _Recorded(v, *lists) for v in operands)
        result = _Recorded(ufunc(self.values[a.index], self.values[b.index]), *lists)
        self.operations.append(_Operation(ufunc, a.index, b.index, result.index))
        return result


def sweep(step: Sweep, carry: Any, rows: Sequence[Array], reverse: bool) -> tuple[Array, ...]:
    # Arithmetic on a scalar is several times as fast as on an array of one.
    carry, way = tree_map(lambda a: a[0] if a.shape == (1,) else a, carry), -1 if reverse else 1
    sequences = [a[::way, 0] if a.shape[1:] == (1,) else a[::way] for a in rows]
    if all(a.ndim == 1 for a in sequences):
        return tuple(_on_scalars(step, carry, sequences, way))
    return tuple(_on_arrays(step, carry, sequences, way))


def _on_scalars(step: Sweep, carry: Any, sequences: list[Array], way: int) -> list[Array]:
    stacks: list[Array] = []
    for j, items in enumerate(_steps(sequences)):
        carry, results = step(carry, *items)
        stacks = stacks or [np.empty(len(sequences[0]), a.dtype)[::way] for a in results]
        for stack, result in zip(stacks, results, strict=True):
            stack[j] = result
    return [stack[::way, None] for stack in stacks]


def _on_arrays(step: Sweep, carry: Any, sequences: list[Array], way: int) -> list[Array]:
    values: list[Any] = []
    operations: list[_Operation] = []
    start = [_Recorded(a, values, operations) for a in leaves(carry)]
    items = [_Recorded(a[0], values, operations) for a in sequences]
    carry, results = step(with_leaves(carry, start), *items)
    carried, stored = [a.index for a in leaves(carry)], list[int]()
    for result in results:
        is_new = result.index >= len(start) + len(items) and result.index not in stored
        stored.append((result if is_new else result * 1).index)
    samples = [np.atleast_1d(values[k]) for k in stored]
    stacks = [np.empty((len(sequences[0]), *a.shape), a.dtype) for a in samples]

    outputs = [stack[::way] for stack in stacks]
    code = _as_step_code(values, operations, sequences, carried, stored)
    if code is not None and sweep_kernel.is_worth_compiling(code, len(sequences[0])):
        rows = [a if a.ndim == 1 or a.strides[1] == a.itemsize else a.copy() for a in sequences]
        sweep_kernel.run(code, values[: len(start)], rows, outputs)
        return stacks

    # Each step finds its items, and then its rows of the stacks, in the list of values.
    read, written = slice(len(start), len(start) + len(items)), slice(len(values) + 1, None)
    out = {index: written.start + k for k, index in enumerate(stored)}
    calls = [(*operation, out.get(operation.result, len(values))) for operation in operations]
    values.append(None)
    with _SHORT_ROW_LOCK.for_row(max(a[0].size for a in sequences)):
        for values[read], values[written] in zip(
            _steps(sequences), zip(*outputs, strict=True), strict=True
        ):
            for ufunc, left, right, result, row in calls:
                values[result] = ufunc(values[left], values[right], out=values[row])
            values[: len(start)] = [values[k] for k in carried]
    return stacks


def _as_step_code(
    values: list[Any],
    operations: list[_Operation],
    sequences: list[Array],
    carried: list[int],
    stored: list[int],
) -> sweep_kernel.StepCode | None:
    """The step as a kernel takes it, if it is plain arithmetic in float64 on a row of signals."""
    row, results = np.shape(values[stored[0]]), {operation.result for operation in operations}
    given = range(len(carried) + len(sequences), len(values))
    constants = tuple((k, values[k]) for k in given if k not in results)
    arrays = (value for k, value in enumerate(values) if k not in given or k in results)
    if (
        len(row) == 1
        and row[0] > 0
        and all(operation.ufunc in sweep_kernel.INSTRUCTIONS for operation in operations)
        and all(type(value) in (int, float) for _, value in constants)
        and all(a.dtype == np.float64 and a.shape in (row, ()) for a in arrays)
        and all(values[k].shape == row for k in stored)
    ):
        shared = tuple(a.ndim == 1 for a in sequences)
        return sweep_kernel.StepCode(
            shared, constants, tuple(operations), tuple(carried), tuple(stored)
        )
    return None


def _steps(sequences: list[Array]) -> Iterator[tuple[Any, ...]]:
    for j, items in enumerate(zip(*sequences, strict=True)):
        if j % _STEPS_BETWEEN_INTERRUPT_CHECKS == 0:
            heed_interrupt()
        yield items
