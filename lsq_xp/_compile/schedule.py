"""Orders the values of a kernel into statements, with as few passes over the points as may be."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field

from .graph import POINT
from .kernel import REDUCTIONS, Kernel, Loop, Scan, Value

# With more sums than this in one pass, they and their terms crowd each other out of 16 registers.
_MOST_SUMS = 12
#: Values that are read from memory wherever they are needed, and so are never stored again.
IN_MEMORY = ("input", "state", "result", "scanned", "point")
# One exact instruction, which costs less than a store and a load.
_CHEAP = ("abs", "less", "less_equal", "equal", "logical_not", "where")

#: A buffer along the points, and the value that goes into it. The buffer is that of a loop's
#: variable, of a scan's output, or of the kernel's row with that number.
Write = tuple[Value | int, Value]


@dataclass
class Pass:
    """For each point: fetch `loads`, compute `body` in order, keep `stores`, write, and reduce."""

    reductions: list[Value]
    writes: list[Write] = field(default_factory=list)
    scans: list[Scan] = field(default_factory=list)  # all in one direction
    loads: list[Value] = field(default_factory=list)
    body: list[Value] = field(default_factory=list)
    stores: list[Value] = field(default_factory=list)


@dataclass
class Repeat:
    """A `loop`, of whose variables that are not buffers only those that are `live` need be kept."""

    loop: Loop
    live: list[int]
    body: list["Statement"]


Statement = Value | Pass | Repeat


def schedule(kernel: Kernel, *, store: bool) -> list[Statement]:
    """Without `store`, a pass computes afresh whatever it needs for a point, and keeps nothing."""
    return _Scheduler(kernel, store).statements(None, {}, list(enumerate(kernel.rows)))


class _Scheduler:
    def __init__(self, kernel: Kernel, store: bool) -> None:
        self.kernel, self.store = kernel, store
        self.live: dict[Loop, set[int]] = {}
        #: The values of each scope, and those from outside that each loop uses.
        self.own: dict[Loop | None, list[Value]] = {}
        self.free: dict[Loop, dict[int, Value]] = {}
        seen, waiting = set(), [*kernel.outputs, *kernel.rows]
        while waiting:
            if (node := waiting.pop()).index in seen or node.op == "constant":
                continue
            seen.add(node.index)
            self.own.setdefault(node.scope, []).append(node)
            scope, needed = node.scope, node.args
            if node.op in ("state", "result"):
                scope, k = node.value
                self.live.setdefault(scope, set()).add(k)
                needed = scope.first[k], scope.following[k], scope.state[0], scope.state[k]
            waiting += needed
            for arg in needed:
                self._note_use(arg, scope)

    def _note_use(self, node: Value, scope: Loop | None) -> None:
        while scope is not None and scope is not node.scope:
            self.free.setdefault(scope, {})[node.index] = node
            scope = scope.parent

    def statements(
        self, scope: Loop | None, outer: dict[int, Pass], last: list[Write]
    ) -> list[Statement]:
        """`outer` maps each per-point value that an outer scope offers to the pass that made it.

        The `last` writes come after all else, since they may replace what the rest reads.
        """
        computed = dict(outer)
        level: dict[int, int] = {}
        by_level: dict[int, list[Value]] = {}
        loops: dict[Loop, int] = {}

        def after(needed: Iterable[Value]) -> int:
            return max((level.get(a.index, 0) for a in needed), default=0)

        for node in sorted(self.own.get(scope, ()), key=lambda a: a.index):
            if node.op == "result":
                loop = node.value[0]
                if loop not in loops:
                    loops[loop] = after(self.free[loop].values())
                level[node.index] = loops[loop] + 1
            else:
                level[node.index] = after(node.args) + (node.op in (*REDUCTIONS, "scanned"))
                by_level.setdefault(level[node.index], []).append(node)

        found: list[Statement] = []
        for now in range(max(level.values(), default=0) + 1):
            scalars = (a for a in by_level.get(now, ()) if not a.varies & POINT)
            found += [a for a in scalars if a.op not in ("state", *REDUCTIONS)]
            due = [loop for loop, start in loops.items() if start == now]
            found += self._passes(by_level.get(now + 1, []), due, computed)
            for loop in due:
                # A loop that seldom runs recomputes its values, unless they are stored anyway.
                kept = {
                    i: p
                    for i, p in computed.items()
                    if not loop.rare or any(a.index == i for a in p.stores)
                }
                body = self.statements(loop, kept, self._buffers(loop, loop.following))
                scalar = [k for k in sorted(self.live[loop]) if not loop.state[k].varies & POINT]
                found.append(Repeat(loop, scalar, body))
        return found + ([self._filled(Pass([], last), [], computed)] if last else [])

    def _buffers(self, loop: Loop, values: list[Value]) -> list[Write]:
        pairs = ((loop.state[k], values[k]) for k in sorted(self.live[loop]))
        return [(a, value) for a, value in pairs if a.varies & POINT and value is not a]

    def _passes(
        self, wanted: list[Value], due: list[Loop], computed: dict[int, Pass]
    ) -> list[Pass]:
        """Those that give the reductions and scans among `wanted`, and start the loops `due`."""
        reductions = [a for a in wanted if a.op in REDUCTIONS]
        first = Pass(
            reductions, [write for loop in due for write in self._buffers(loop, loop.first)]
        )
        frequent = (loop for loop in due if self.store and not loop.rare)
        hoisted, later = [a for loop in frequent for a in self.free[loop].values()], []
        if self.store and len(reductions) > _MOST_SUMS:
            # Compute the factors once, and then sum their products a few at a time.
            products = [a for a in reductions if a.args[0].op == "multiply"]
            hoisted += [factor for a in products for factor in a.args[0].args]
            first.reductions = [a for a in reductions if a not in products]
            count = -(-len(products) // _MOST_SUMS)
            ends = [k * len(products) // max(count, 1) for k in range(count + 1)]
            later = [Pass(products[start:stop]) for start, stop in itertools.pairwise(ends)]
        for reverse in False, True:
            outputs = [a for a in wanted if a.op == "scanned" and a.value[0].reverse == reverse]
            writes: list[Write] = [(a, a.value[0].outputs[a.value[1]]) for a in outputs]
            later.append(Pass([], writes, list(dict.fromkeys(a.value[0] for a in outputs))))
        passes = [self._filled(first, hoisted, computed)]
        passes += [self._filled(each, [], computed) for each in later]
        return [each for each in passes if each.reductions or each.writes or each.body]

    def _filled(self, new: Pass, hoisted: list[Value], computed: dict[int, Pass]) -> Pass:
        """The pass with its loads and body. It computes the `hoisted` values for later ones."""

        def is_at_hand(a: Value) -> bool:
            stored = a.index in computed and a in computed[a.index].stores
            return stored or a.op in IN_MEMORY or not a.varies & POINT

        seen = set()
        waiting = [total.args[0] for total in new.reductions] + [a for _, a in new.writes]
        waiting += [a for scan in new.scans for a in scan.following]
        waiting += [a for a in hoisted if a.index not in computed and a.op not in IN_MEMORY]
        while waiting:
            if (node := waiting.pop()).index in seen or not node.varies & POINT:
                continue
            seen.add(node.index)
            again = node.op in _CHEAP and not is_at_hand(node) and all(map(is_at_hand, node.args))
            if node.index not in computed or again:
                new.body.append(node)
                waiting += () if node.op in IN_MEMORY else node.args
                continue
            new.loads.append(node)
            if node not in computed[node.index].stores:
                computed[node.index].stores.append(node)
        new.body.sort(key=lambda a: a.index)
        for node in new.body if self.store else ():
            if node.op not in IN_MEMORY:
                computed.setdefault(node.index, new)
        return new
