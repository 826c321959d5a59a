"""CuPy: tiles as large as the device's memory allows, and few waits for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import array_api_compat.cupy as xp
import cupy

from .base import Backend
from .executor import tile_bytes_within
from .library import Array, DType
from .loops import T
from .tree import leaves, tree_map

_DOUBLE = {"f": cupy.float64, "F": cupy.complex128}
_TF32 = 7  # CuPy's COMPUTE_TYPE_TF32


def _is_lowered(dtype: DType) -> bool:
    """Whether products of this dtype round their operands to 11 bits, as CUPY_TF32=1 asks."""
    return dtype.char in _DOUBLE and cupy._core.get_compute_type(dtype) == _TF32


def on_one_device(tree: T) -> T:
    """The same tree, with all its CuPy arrays on the device of the first."""
    first = next(a for a in leaves(tree) if isinstance(a, cupy.ndarray))
    with cupy.cuda.Device(first.device.id):
        return tree_map(lambda a: cupy.asarray(a) if isinstance(a, cupy.ndarray) else a, tree)


class CupyBackend(Backend):
    _on_host = False
    compiler = "cuda"
    has_thread_per_signal = True

    @classmethod
    def of(cls, array: Array) -> "CupyBackend":
        return cls(xp, array.device)

    @contextmanager
    def active(self) -> Iterator[None]:
        # CuPy allocates on the current device, whatever `device=` says.
        with super().active(), cupy.cuda.Device(self.device.id):
            yield

    def default_float(self) -> DType:
        return cupy.float64

    def has_float64(self) -> bool:
        return True

    def to_host(self, a: Array) -> Array:
        return a.get()

    def remainder(self, a: Array, divisor: Array) -> Array:
        # CuPy's own is a - floor(a / divisor)·divisor, whose product may be rounded.
        return cupy.fmod(a, divisor)

    def bit_patterns(self, a: Array) -> Array | None:
        # CuPy compiles with -ftz=true, which reaches only single precision.
        return a.view(cupy.int32) if a.dtype == cupy.float32 else None

    def segment_sums(self, values: Array, segments: Array, count: int) -> Array:
        # `bincount` would wait for the device, to learn the largest index.
        batch = values.shape[1]
        sums = self.zeros((count * batch,), values.dtype)
        cupy.add.at(sums, (segments * batch + self.arange(batch)).ravel(), values.ravel())
        return sums.reshape(count, batch)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        dtype = cupy.result_type(a.dtype, b.dtype)
        if not _is_lowered(dtype):
            return super().matmul(a, b)
        # The setting belongs to the process, so it stays. It does not reach double precision.
        wide = _DOUBLE[dtype.char]
        return super().matmul(a.astype(wide), b.astype(wide)).astype(dtype)

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        if axis != -1 or a.shape != b.shape or a.dtype != b.dtype or _is_lowered(a.dtype):
            return super().dot(a, b, axis)
        # A batched product reads its operands, and stores no terms.
        return (a[..., None, :] @ b[..., None])[..., 0, 0]

    def raw_kernel(self, source: str, name: str) -> Callable[[int, int, tuple[Any, ...]], None]:
        """`launch(blocks, threads, arguments)` for CUDA C, which the first launch compiles."""
        kernel = cupy.RawKernel(source, name)

        def launch(blocks: int, threads: int, arguments: tuple[Any, ...]) -> None:
            try:
                kernel((blocks,), (threads,), arguments)
            except Exception as error:  # the compiler's errors and the driver's share no other base
                raise RuntimeError(f"{type(error).__name__}: {error}") from error

        return launch

    def _tile_bytes(self) -> int:
        (free, _), pool = self.device.mem_info, cupy.get_default_memory_pool()
        if cupy.cuda.get_allocator() != pool.malloc:
            return tile_bytes_within(free, hidden_pool=True)
        available = free + pool.free_bytes()
        if limit := pool.get_limit():
            available = min(available, limit - pool.used_bytes())
        return tile_bytes_within(available)

    def _put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        return self.assign(a, index, rows)
