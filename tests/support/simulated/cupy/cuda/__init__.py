from . import runtime
from .device import Device, MemoryPool, get_allocator

__all__ = ["Device", "MemoryPool", "get_allocator", "runtime"]
