"""Runs a function of array code on a tile as one kernel, which is traced and compiled once."""

import functools
import importlib
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

from .._backend import HOST, Array, Backend, backend_of, batch_size, leaves, tree_map, with_leaves
from .._backend.machine_code import COMPILER_LOCK
from .tracing import TracingBackend, flat_values

_MOST_KEPT = 32  # kernels


class Fused:
    """`function(along, across)`, for two trees of arrays `(signals or 1, columns)`.

    The columns of those in `along` are the points. The result has a row for each signal.
    """

    def __init__(
        self, function: Callable[[Any, Any], Any], along: Any, across: Any, real: Any
    ) -> None:
        backend = backend_of(across)
        tracer = TracingBackend(real, calls=compiler_of(backend).HAS_CALLS)

        def traced(a: Array, columns: int | None) -> Array:
            given = tracer.input(_host_type(a, real), columns, shared=a.shape[0] == 1)
            return tracer.cast(given, bool) if _name_of(a.dtype) == "bool" else given

        result = function(
            tree_map(lambda a: traced(a, None), along),
            tree_map(lambda a: traced(a, a.shape[1]), across),
        )
        self.result = tree_map(lambda a: _Output(a.shape[1:], a.dtype.name), result)
        tracer.kernel.outputs = flat_values([tracer.cast(a, real) for a in leaves(result)])
        self.inputs = tracer.kernel.inputs
        self.real, self.compiled = real, compiler_of(backend).Compiled(tracer.kernel, backend)

    def __call__(self, along: Any, across: Any) -> Any:
        backend, signals = backend_of(across), batch_size((along, across))
        xp, given = backend.xp, leaves(along) + leaves(across)
        rows_wanted = [1 if each.shared else signals for each in self.inputs]
        # A kernel checks no address.
        assert [a.shape[0] for a in given] == rows_wanted, "the arrays are not those traced"
        inputs = [backend.cast(a, getattr(xp, _host_type(a, self.real))) for a in given]
        out, rows, start = self.compiled(inputs, signals, given[0].shape[1]), [], 0
        for output in leaves(self.result):
            stop = start + math.prod(output.shape)
            values = xp.reshape(out[start:stop, :], (*output.shape, signals))
            values = xp.permute_dims(values, (values.ndim - 1, *range(values.ndim - 1)))
            rows.append(backend.cast(values, getattr(xp, output.dtype)))
            start = stop
        return with_leaves(self.result, rows)


class _Output:
    def __init__(self, shape: tuple[int, ...], dtype: str) -> None:
        self.shape, self.dtype = shape, dtype


_kept: OrderedDict[Hashable, Fused] = OrderedDict()


def fused(
    function: Callable[[Any, Any], Any], along: Any, across: Any, real: Any, key: Hashable
) -> Fused:
    """The kernel for arrays of these types. `key` must tell apart all else that `function` does."""
    backend, real = backend_of(across), _name_of(real)
    shapes = [(a.shape[0] == 1, _name_of(a.dtype)) for a in leaves(along) + leaves(across)]
    key = (
        key,
        real,
        backend.compiler,
        str(backend.device),
        *shapes,
        *(a.shape[1] for a in leaves(across)),
    )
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


def _host_type(a: Array, real: str) -> str:
    return name if (name := _name_of(a.dtype)) in ("float32", "float64") else real
