"""CuPy: tiles as large as the device's memory allows, and few waits for it."""

from collections.abc import Iterator
from contextlib import contextmanager

import array_api_compat.cupy as xp
import cupy

from .base import Backend
from .library import Array, DType


class CupyBackend(Backend):
    _on_host = False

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

    def dot(self, a: Array, b: Array, axis: int) -> Array:
        if axis != -1 or a.shape != b.shape or a.dtype != b.dtype:
            return super().dot(a, b, axis)
        # A batched product reads its operands, and stores no terms.
        return (a[..., None, :] @ b[..., None])[..., 0, 0]

    def _tile_bytes(self) -> int:
        free, _ = self.device.mem_info
        return int(free + cupy.get_default_memory_pool().free_bytes()) // 4

    def _put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        return self.assign(a, index, rows)
