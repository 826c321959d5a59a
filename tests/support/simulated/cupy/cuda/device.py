"""Devices, of which each thread has a current one."""

from .. import _simulation
from .._simulation import thread


class Device:
    # As in CuPy, defining equality leaves a device unhashable.

    def __init__(self, device=None):
        self.id = thread.device if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        outer = thread.device
        self.use()
        thread.outer_devices.append(outer)
        return self

    def __exit__(self, *_):
        thread.device = thread.outer_devices.pop()

    def use(self):
        if not 0 <= self.id < _simulation.DEVICES:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        thread.device = self.id

    def synchronize(self):
        _simulation.synchronise("synchronize")

    @property
    def mem_info(self):
        return _simulation.reported[self.id].free, _simulation.TOTAL_BYTES


class MemoryPool:
    """As in CuPy, it speaks of the current device."""

    def free_bytes(self):
        return _simulation.reported[thread.device].pooled

    def used_bytes(self):
        return _simulation.reported[thread.device].used

    def get_limit(self):
        return _simulation.reported[thread.device].limit

    def malloc(self, size):
        raise NotImplementedError("the simulation's arrays live in NumPy's memory")


POOL = MemoryPool()


def get_allocator():
    return _simulation.reported[thread.device].allocator or POOL.malloc


_simulation.record_methods("cuda.Device", Device)
_simulation.record_methods("cuda.MemoryPool", MemoryPool)
