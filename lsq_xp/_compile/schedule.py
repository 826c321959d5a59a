"""Orders the values of a kernel into statements, with as few passes over the points as may be."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from .graph import POINT
from .kernel import REDUCTIONS, Kernel, Loop, Value

# With more sums than this in one pass, they and the model crowd each other out of the registers.
_MOST_SUMS, _SUMS_AT_ONCE = 12, 6


@dataclass
class Pass:
    """For each point: fetch `loads`, compute `body` in order, keep `stores`, and reduce."""

    reductions: list[Value]
    loads: list[Value] = field(default_factory=list)
    body: list[Value] = field(default_factory=list)
    stores: list[Value] = field(default_factory=list)


@dataclass
class Repeat:
    """A `loop`, of whose variables only those that are `live` need be kept."""

    loop: Loop
    live: list[int]
    body: list["Statement"]


Statement = Value | Pass | Repeat


def schedule(kernel: Kernel, *, store: bool) -> list[Statement]:
    """Without `store`, a pass computes afresh whatever it needs for a point, and keeps nothing."""
    return _Scheduler(kernel, store).statements(None, {})


class _Scheduler:
    def __init__(self, kernel: Kernel, store: bool) -> None:
        self.kernel, self.store = kernel, store
        self.live: dict[Loop, set[int]] = {}
        #: The values of each scope, and those from outside that each loop uses.
        self.own: dict[Loop | None, list[Value]] = {}
        self.free: dict[Loop, dict[int, Value]] = {}
        seen, waiting = set(), list(kernel.outputs)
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

    def statements(self, scope: Loop | None, outer: dict[int, Pass]) -> list[Statement]:
        """`outer` maps each per-point value that an outer scope offers to the pass that made it."""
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
                level[node.index] = after(node.args) + (node.op in REDUCTIONS)
                by_level.setdefault(level[node.index], []).append(node)

        found: list[Statement] = []
        for now in range(max(level.values(), default=0) + 1):
            scalars = (a for a in by_level.get(now, ()) if not a.varies & POINT)
            found += [a for a in scalars if a.op not in ("state", *REDUCTIONS)]
            due = [loop for loop, start in loops.items() if start == now]
            hoisted = [
                a for loop in due if self.store and not loop.rare for a in self.free[loop].values()
            ]
            reductions = [a for a in by_level.get(now + 1, ()) if a.op in REDUCTIONS]
            found += self._passes(reductions, [a for a in hoisted if a.varies & POINT], computed)
            for loop in due:
                # A loop that seldom runs recomputes its values, unless they are stored anyway.
                kept = {
                    i: p
                    for i, p in computed.items()
                    if not loop.rare or any(a.index == i for a in p.stores)
                }
                found.append(Repeat(loop, sorted(self.live[loop]), self.statements(loop, kept)))
        return found

    def _passes(
        self, reductions: list[Value], hoisted: list[Value], computed: dict[int, Pass]
    ) -> list[Pass]:
        groups = [reductions]
        if self.store and len(reductions) > _MOST_SUMS:
            terms = (total.args[0] for total in reductions)
            hoisted = hoisted + [
                a
                for t in terms
                for a in (t.args if t.op == "multiply" else [t])
                if a.varies & POINT
            ]
            groups = [
                [],
                *(
                    reductions[k : k + _SUMS_AT_ONCE]
                    for k in range(0, len(reductions), _SUMS_AT_ONCE)
                ),
            ]
        passes = [
            self._pass(group, hoisted if k == 0 else [], computed) for k, group in enumerate(groups)
        ]
        return [each for each in passes if each.reductions or each.body]

    def _pass(
        self, reductions: list[Value], hoisted: list[Value], computed: dict[int, Pass]
    ) -> Pass:
        new, seen = Pass(reductions), set()
        waiting = [total.args[0] for total in reductions] + [
            a for a in hoisted if a.index not in computed
        ]
        while waiting:
            if (node := waiting.pop()).index in seen or not node.varies & POINT:
                continue
            seen.add(node.index)
            if node.index not in computed:
                new.body.append(node)
                waiting += node.args
                continue
            new.loads.append(node)
            if node not in computed[node.index].stores:
                computed[node.index].stores.append(node)
        new.body.sort(key=lambda a: a.index)
        if self.store:
            shared = (
                a for a in new.body if a.op == "input" and self.kernel.inputs[a.value[0]].shared
            )
            computed.update(
                dict.fromkeys({a.index for a in new.body} - {a.index for a in shared}, new)
            )
        return new
