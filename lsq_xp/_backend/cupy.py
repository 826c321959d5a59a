"""CuPy: tiles as large as the device's memory allows, and few waits for it."""

from collections.abc import Iterator
from contextlib import contextmanager

import array_api_compat.cupy as xp
import cupy

from .base import Backend
from .operations import Array, DType


class CupyBackend(Backend):
    on_host = False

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

    def tile_bytes(self) -> int:
        free, _ = self.device.mem_info
        return int(free + cupy.get_default_memory_pool().free_bytes()) // 4

    def block_bytes(self) -> float:
        return self.tile_bytes()

    def put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        return self.assign(a, index, rows)
