"""All that differs between array libraries. No other package names one."""

from . import host
from .base import Array, Backend, DType, Step, batch_size, spans_of
from .dispatch import backend_of, common_backend, compiled, is_foreign, requested_backend
from .numpy import NUMPY as HOST
from .tables import constant_table
from .tree import Node, leaves, tree_map

__all__ = [
    "HOST",
    "Array",
    "Backend",
    "DType",
    "Node",
    "Step",
    "backend_of",
    "batch_size",
    "common_backend",
    "compiled",
    "constant_table",
    "host",
    "is_foreign",
    "leaves",
    "requested_backend",
    "spans_of",
    "tree_map",
]
