"""Constant tables: made on the host, and kept for each device and dtype in a bounded cache."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from .base import Backend
from .executor import MEGABYTE
from .library import Array, DType
from .numpy import NUMPY

_CACHE_BYTES = 64 * MEGABYTE
_CACHE_ENTRIES = 512
_SINGLE = {"f": np.float32, "c": np.complex64}


class _Cache:
    """Drops the least recently used entries to stay within its bounds."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.entries: OrderedDict[Hashable, tuple[Array, int]] = OrderedDict()

    def get(self, key: Hashable) -> Array | None:
        with self.lock:
            if key not in self.entries:
                return None
            self.entries.move_to_end(key)
            return self.entries[key][0]

    def put(self, key: Hashable, table: Array, size: int) -> None:
        if size > _CACHE_BYTES:
            return
        with self.lock:
            self.entries[key] = table, size
            while len(self.entries) > _CACHE_ENTRIES or self.bytes() > _CACHE_BYTES:
                self.entries.popitem(last=False)

    def bytes(self) -> int:
        return sum(size for _, size in self.entries.values())

    def after_fork(self) -> None:
        self.lock = threading.Lock()


_CACHE = _Cache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_CACHE.after_fork)


def constant_table(make: Callable[..., Array]) -> Callable[..., Array]:
    """Turn `make(*sizes)` into `table(backend, dtype, *sizes)`, whose result is never written to.

    `dtype` sets the precision of the table; None leaves the table as it was made.
    """

    def table(backend: Backend, dtype: DType, *sizes: float) -> Array:
        bits = None if dtype is None else backend.finfo(dtype).bits
        # Without a device of its own, a new array may be a tracer, and must not be kept.
        plain = backend.makes_plain_arrays and backend.device is not None
        keeper: Any = backend if plain else NUMPY
        key = make, sizes, bits, keeper.xp.__name__, str(keeper.device)
        found = _CACHE.get(key)
        if found is None:
            values = make(*sizes)
            values = values.astype(_SINGLE[values.dtype.kind]) if bits == 32 else values
            found = keeper.asarray(values)
            _CACHE.put(key, found, values.nbytes)
        return found if keeper is backend else backend.asarray(found)

    return table
