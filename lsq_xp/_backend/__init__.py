"""All that differs between array libraries. No other package names one."""

from . import host
from .base import Array, Backend, DType, Step, batch_size, spans_of
from .dispatch import backend_of, common_backend, compiled, is_foreign
from .tree import Node, leaves, tree_map

__all__ = [
    "Array",
    "Backend",
    "DType",
    "Node",
    "Step",
    "backend_of",
    "batch_size",
    "common_backend",
    "compiled",
    "host",
    "is_foreign",
    "leaves",
    "spans_of",
    "tree_map",
]
