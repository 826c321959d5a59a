from . import runtime
from .device import Device, MemoryPool

__all__ = ["Device", "MemoryPool", "runtime"]
