"""When a kernel serves a call: if it is asked for, or once calls of its kind have repaid it."""

import math
import weakref
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

from .._backend import Backend, Node
from .fusion import Fused, compiler_of
from .kernel import UnsupportedError

# Seconds of array code after which calls of one kind get their kernel. Compiling takes about five
# times as long, so this bets that the calls go on, as in the problem of renting or buying skis.
_REPAYS = 0.1
_MOST_KINDS = 4096


class _Account:
    #: The seconds that the calls would have taken so far; -inf if they can have no kernel.
    spent = 0.0


SPENT: defaultdict[Hashable, _Account] = defaultdict(_Account)
#: The kernel of each kind, for as long as `fused` keeps it.
KERNELS: weakref.WeakValueDictionary[Hashable, Fused] = weakref.WeakValueDictionary()


def is_repaid(kind: Hashable, seconds: float) -> bool:
    """Count one more call, which would take so many `seconds` as array code."""
    if len(SPENT) > _MOST_KINDS:
        SPENT.clear()
    account = SPENT[kind]
    account.spent += seconds
    return account.spent >= _REPAYS


def note_outcome(kind: Hashable, *, has_kernel: bool) -> None:
    SPENT[kind].spent = math.inf if has_kernel else -math.inf


def check_compiler(backend: Backend) -> None:
    """Linear kernels keep values for each point, which only those for the CPU can."""
    if backend.compiler != "cpu":
        raise UnsupportedError("it needs arrays of NumPy, or of PyTorch on the CPU")
    if reason := compiler_of(backend).missing():
        raise UnsupportedError(reason)


def structure_of(along: Any, across: Any) -> tuple[Any, ...]:
    """All that tracing can tell of the arguments of a kernel: not their signals or points."""
    found: list[Any] = []
    for tree, stop in (along, -1), (across, None):
        waiting = [tree]
        while waiting:
            if (branch := waiting.pop()) is None:
                found.append(None)
            elif isinstance(branch, tuple):
                found.append(len(branch))
                waiting += branch
            elif isinstance(branch, Node):
                field = branch.__dict__.get
                found += type(branch), *map(field, branch._static)
                waiting += map(field, branch._children)
            else:
                # The types of two libraries may be unable to compare.
                shape, dtype = branch.shape, branch.dtype
                found += shape[0] == 1, shape[1:stop], type(dtype), dtype
    return tuple(found)
