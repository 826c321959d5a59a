"""All that differs between array libraries. No other package names one."""

from . import host
from .base import Backend, Part, batch_size, spans_of
from .control import Step
from .dispatch import (
    backend_of,
    common_backend,
    compiled,
    may_be_spread,
    requested_backend,
    spread_backend,
)
from .foreign import is_foreign
from .numpy import NUMPY as HOST
from .operations import Array, DType
from .tables import constant_table
from .threads import heed_interrupt, in_a_task
from .tree import Node, leaves, tree_map

__all__ = [
    "HOST",
    "Array",
    "Backend",
    "DType",
    "Node",
    "Part",
    "Step",
    "backend_of",
    "batch_size",
    "common_backend",
    "compiled",
    "constant_table",
    "heed_interrupt",
    "host",
    "in_a_task",
    "is_foreign",
    "leaves",
    "may_be_spread",
    "requested_backend",
    "spans_of",
    "spread_backend",
    "tree_map",
]
