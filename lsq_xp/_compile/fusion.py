"""Runs a function of array code on a tile as one kernel, which is traced and compiled once."""

import functools
import importlib
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

from .._backend import HOST, Array, Backend, backend_of, batch_size, leaves, tree_map, with_leaves
from .._backend.machine_code import COMPILER_LOCK
from .arrays import Traced
from .points import POINTS, refuse
from .tracing import TracingBackend, flat_values

_MOST_KEPT = 32  # kernels


class Fused:
    """`function(along, across)`, for two trees of arrays with a row for each signal or one for all.

    The last axis of those in `along` is the points. The result has a row for each signal.
    """

    def __init__(
        self, function: Callable[[Any, Any], Any], along: Any, across: Any, real: Any
    ) -> None:
        backend, signals = backend_of((along, across)), batch_size((along, across))
        tracer = TracingBackend(real, calls=compiler_of(backend).HAS_CALLS)
        kernel = tracer.kernel

        def traced(a: Array, shape: tuple[Any, ...]) -> Array:
            return tracer.input(_host_type(a), shape, shared=a.shape[0] == 1 != signals)

        self.types = [_host_type(a) for a in (*leaves(along), *leaves(across))]
        # Constants are folded on the way, and NaN is among them.
        with HOST.xp.errstate(all="ignore"):
            result = function(
                tree_map(lambda a: traced(a, (*a.shape[1:-1], POINTS)), along),
                tree_map(lambda a: traced(a, a.shape[1:]), across),
            )
        self.result = tree_map(_Output, result)
        kernel.rows = flat_values([a for a in leaves(result) if a.axis is not None])
        scalars = (a for a in leaves(result) if a.axis is None)
        kernel.outputs = flat_values([tracer.cast(a, real) for a in scalars])
        self.outputs, self.inputs = leaves(self.result), kernel.inputs
        self.compiled = compiler_of(backend).Compiled(kernel, backend)

    def __call__(self, along: Any, across: Any) -> Any:
        first = leaves(along)
        given = first + leaves(across)
        backend, points = backend_of(given[0]), first[0].shape[-1]
        xp, inputs = backend.xp, []
        signals = next((a.shape[0] for a in given if a.shape[0] != 1), 1)
        for a, each, name in zip(given, self.inputs, self.types, strict=True):
            # A kernel checks no address.
            assert a.shape[0] == (1 if each.shared else signals), "the arrays are not those traced"
            assert a.size == a.shape[0] * each.columns * (points if each.along else 1)
            a = a if a.dtype == name else backend.cast(a, getattr(xp, name))
            inputs.append(
                a.reshape(a.shape[0], each.columns, points) if each.along and a.ndim > 3 else a
            )
        # Each row is written where the result keeps it.
        found = [
            xp.empty((signals, *a.shape, points), a.dtype) if a.is_row else None
            for a in self.outputs
        ]
        blocks = (a.reshape(signals, -1, points) for a in found if a is not None)
        rows = [block[:, k, :] for block in blocks for k in range(block.shape[1])]
        out, start = self.compiled(inputs, signals, points, rows), 0
        for k, output in enumerate(self.outputs):
            if not output.is_row:
                block = out[start : (start := start + math.prod(output.shape)), :]
                values = block.reshape(*output.shape, signals).transpose(output.batch_first)
                found[k] = values.astype(output.dtype, copy=False)
        return with_leaves(self.result, found)


class _Output:
    """How a result lies among the outputs or the rows of a kernel."""

    def __init__(self, a: Traced) -> None:
        self.dtype, self.is_row = a.dtype, a.axis is not None
        self.shape = a.shape[1 : a.ndim - self.is_row]
        self.batch_first = len(self.shape), *range(len(self.shape))
        if self.is_row and (a.axis != a.ndim - 1 or a.dtype.kind not in "bf"):
            refuse("a result along the points, unless it has floats or a mask on its last axis")


_kept: OrderedDict[Hashable, Fused] = OrderedDict()


def fused(
    function: Callable[[Any, Any], Any], along: Any, across: Any, real: Any, key: Hashable
) -> Fused:
    """The kernel for arrays of these types. `key` must tell apart all else that `function` does."""
    backend, real = backend_of((along, across)), _name_of(real)
    shapes = [(a.shape[0] == 1, a.dtype, a.shape[1:-1]) for a in leaves(along)]
    shapes += [(a.shape[0] == 1, a.dtype, a.shape[1:]) for a in leaves(across)]
    key = key, real, backend.compiler, str(backend.device), *shapes
    with COMPILER_LOCK:
        if key not in _kept:
            _kept[key] = Fused(function, along, across, real)
        _kept.move_to_end(key)
        while len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
        return _kept[key]


def compiler_of(backend: Backend) -> Any:
    """The module with `missing()`, `HAS_CALLS` and `Compiled`, for a backend that has one."""
    return importlib.import_module(f"{__package__}.{backend.compiler}")


@functools.cache
def _name_of(dtype: Any) -> str:
    return str(HOST.xp.dtype(dtype).name)


def _host_type(a: Array) -> str:
    """The type in which a kernel reads `a`. Integers become floats."""
    name = _name_of(a.dtype)
    return name if name in ("bool", "float32") else "float32" if a.dtype.itemsize < 4 else "float64"
