"""All that differs between array libraries. No other package names one."""

from . import host
from .base import Backend
from .constant_tables import constant_table
from .containers import Reading, data_frame, read
from .dispatch import (
    backend_of,
    common_backend,
    compiled,
    distributed_backend,
    may_be_distributed,
    requested_backend,
)
from .executor import Operand, Progress, footprint_of, slices_of
from .library import Array, DType, is_foreign
from .loops import Step
from .numpy import NUMPY as HOST
from .threads import caller_is_waiting, heed_interrupt, in_a_task
from .tree import Node, batch_size, leaves, tree_map, with_leaves
from .units import DAY, DIMENSIONLESS, Unit

__all__ = [
    "DAY",
    "DIMENSIONLESS",
    "HOST",
    "Array",
    "Backend",
    "DType",
    "Node",
    "Operand",
    "Progress",
    "Reading",
    "Step",
    "Unit",
    "backend_of",
    "batch_size",
    "caller_is_waiting",
    "common_backend",
    "compiled",
    "constant_table",
    "data_frame",
    "distributed_backend",
    "footprint_of",
    "heed_interrupt",
    "host",
    "in_a_task",
    "is_foreign",
    "leaves",
    "may_be_distributed",
    "read",
    "requested_backend",
    "slices_of",
    "tree_map",
    "with_leaves",
]
