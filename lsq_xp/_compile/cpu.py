"""Writes a kernel as LLVM IR, with one signal in each lane of a vector, and runs it on the CPU.

    void run(i64 signals, i64 points, ptr inputs, ptr out, i64 stride, ptr scratch)

`inputs` lists the addresses of the arrays. Output k of signal s goes to `out[k * stride + s]`,
where `stride` is a multiple of the lanes. `scratch` holds `scratch_bytes` for each point.
"""

import ctypes
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .._backend import HOST, Array
from .._backend.machine_code import COMPILER_LOCK, compile_llvm, why_no_llvm
from . import elementary
from .graph import POINT, in_order
from .instructions import SCALARS, Instructions
from .kernel import BOOL, DOUBLE, Kernel, Value
from .schedule import Pass, Repeat, Statement, schedule

HAS_CALLS = True  # a kernel may call routines, which are compiled once
_VECTOR_BITS = 256  # AVX2's; narrower units take a vector in two parts, which hides latency
# Bytes, as for a tile of array code. On longer signals each pass computes its values afresh.
_MOST_SCRATCH = 2**25
_ALIGNMENT = 64  # bytes, a cache line
_SIGNATURE = ctypes.CFUNCTYPE(
    None,
    ctypes.c_int64,
    ctypes.c_int64,
    ctypes.c_void_p,
    ctypes.c_void_p,
    ctypes.c_int64,
    ctypes.c_void_p,
)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_STARTS = {"sum": 0.0, "max": -float("inf"), "min": float("inf")}
_BLOCK = 256  # points in each partial sum; summing in blocks limits the rounding error


missing = why_no_llvm


class Compiled:
    """Takes the kernel's inputs, and returns its outputs `(outputs, signals)`."""

    def __init__(self, kernel: Kernel, _backend: Any = None) -> None:
        self.kernel, self.lanes = kernel, _VECTOR_BITS // kernel.real
        self.storing = Module(kernel, self.lanes, store=True)
        self.functions: dict[bool, Any] = {}

    def __call__(self, inputs: Sequence[Array], signals: int, points: int) -> Array:
        xp, stride = HOST.xp, -(-signals // self.lanes) * self.lanes
        inputs = [xp.require(a, requirements="CA") for a in inputs]
        addresses = xp.array([a.ctypes.data for a in inputs], xp.uintp)
        out = xp.empty((len(self.kernel.outputs), stride), f"f{self.kernel.real // 8}")
        store = self.storing.scratch_bytes * points <= _MOST_SCRATCH
        scratch = xp.empty(store * self.storing.scratch_bytes * points + _ALIGNMENT, xp.uint8)
        aligned = scratch.ctypes.data + -scratch.ctypes.data % _ALIGNMENT
        # ctypes lets go of the GIL meanwhile.
        run = self._function(store)
        run(signals, points, addresses.ctypes.data, out.ctypes.data, stride, aligned)
        return out[:, :signals]

    def _function(self, store: bool) -> Any:
        with COMPILER_LOCK:
            if store not in self.functions:
                module = self.storing if store else Module(self.kernel, self.lanes, store=False)
                self.functions[store] = compile_llvm(module.text, _SIGNATURE, module.symbols)
            return self.functions[store]


class Module:
    """The `text` of a kernel, and the `symbols` of the C library that it calls."""

    def __init__(self, kernel: Kernel, lanes: int, *, store: bool) -> None:
        self.kernel, self.lanes, self.scratch_bytes = kernel, lanes, 0
        self.lines: list[str] = []
        self.head: list[str] = []
        self.declarations: set[str] = set()
        self.symbols: set[str] = set()
        self.names: dict[int, str] = {}
        self.routines: dict[Kernel, str] = {}  # their names
        self.functions: dict[str, str] = {}  # the name of each text
        self.slots: dict[int, int] = {}
        self.counter = itertools.count()
        self.do = {bits: Instructions(self, bits) for bits in SCALARS}
        for first in self._counting("0", "%signals", lanes):
            self.rows = self._rows_from(first)
            self._emit(schedule(kernel, store=store))
            for k, output in enumerate(kernel.outputs):
                offset = self.let(f"add i64 {self.let(f'mul i64 %stride, {k}')}, {first}")
                address = self._element("%out", SCALARS[kernel.real], offset)
                self.do[kernel.real].store(self._name(output), f"{address}, align 4")
        signature = "i64 %signals, i64 %points, ptr %inputs, ptr noalias %out, i64 %stride, "
        signature += "ptr noalias %scratch"
        body = *self.head, *self.lines, "ret void"
        parts = (f"define private void {name}{text}" for text, name in self.functions.items())
        self.text = "\n".join(
            [*sorted(self.declarations), *parts, f"define void @run({signature}) {{", *body, "}"]
        )

    def let(self, instruction: str) -> str:
        name = f"%t{next(self.counter)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def call(self, function: str, type_: str, operands: list[str]) -> str:
        self.declarations.add(f"declare {type_} @{function}({', '.join([type_] * len(operands))})")
        return self.let(f"call {type_} @{function}({', '.join(f'{type_} {a}' for a in operands)})")

    def _variable(self, kind: int, count: int = 1) -> str:
        name = f"%t{next(self.counter)}"
        self.head.append(f"{name} = alloca {self.do[kind].type}, i32 {count}")
        return name

    def _element(self, base: str, type_: str, index: Any) -> str:
        return self.let(f"getelementptr {type_}, ptr {base}, i64 {index}")

    def _least(self, a: str, b: str) -> str:
        return self.call("llvm.smin.i64", "i64", [a, b])

    def _counting(self, start: str, stop: str, step: int = 1) -> Iterator[str]:
        """A loop that runs at least once. Its body is what is emitted while this yields."""
        n = next(self.counter)
        self.lines += [f"br label %before{n}", f"before{n}:", f"br label %body{n}", f"body{n}:"]
        yield (index := self.let(f"phi i64 [{start}, %before{n}], [%next{n}, %end{n}]"))
        self.lines += [f"br label %end{n}", f"end{n}:", f"%next{n} = add i64 {index}, {step}"]
        again = self.let(f"icmp slt i64 %next{n}, {stop}")
        self.lines += [f"br i1 {again}, label %body{n}, label %after{n}", f"after{n}:"]

    def _rows_from(self, first: str) -> list[list[str]]:
        """The address of each lane's row of each input. Spare lanes repeat the last signal."""
        last = self.let("sub i64 %signals, 1")
        signals = [self._least(self.let(f"add i64 {first}, {k}"), last) for k in range(self.lanes)]
        rows = []
        for k, given in enumerate(self.kernel.inputs):
            base = self.let(f"load ptr, ptr {self._element('%inputs', 'ptr', k)}")
            offsets = (self.let(f"mul i64 {s}, {given.columns or '%points'}") for s in signals)
            rows.append(
                [base]
                if given.shared
                else [self._element(base, SCALARS[given.kind], o) for o in offsets]
            )
        return rows

    def _name(self, node: Value) -> str:
        return (
            self.do[node.kind].operand(node.value)
            if node.op == "constant"
            else self.names[node.index]
        )

    def _emit(self, statements: list[Statement]) -> None:
        for statement in statements:
            if isinstance(statement, Pass):
                self._pass(statement)
            elif isinstance(statement, Repeat):
                self._repeat(statement)
            else:
                self.names[statement.index] = self._compute(statement, None)

    def _compute(self, node: Value, point: str | None) -> str:
        do, op, args = self.do[node.kind], node.op, list(map(self._name, node.args))
        if op == "input":
            return self._gather(node, point if node.varies & POINT else node.value[1])
        if op == "call":
            return self._run(node.value, args)
        if op == "returned":
            return do.load(self._element(args[0], do.type, node.value))
        if op in _ARITHMETIC:
            return do.exact(f"{_ARITHMETIC[op]} contract", *args)
        if op in _COMPARISONS:
            return self.do[node.args[0].kind].exact(f"fcmp {_COMPARISONS[op]}", *args)
        if op.startswith("logical_"):
            return do.exact("xor", args[0], True) if len(args) == 1 else do.exact(op[8:], *args)
        if op == "where":
            return do.select(*args)
        if op == "cast":
            change = "fpext" if node.kind == DOUBLE else "fptrunc"
            return self.let(f"{change} {self.do[node.args[0].kind].type} {args[0]} to {do.type}")
        if op in _INTRINSICS:
            return do.intrinsic(_INTRINSICS[op], *args)
        return (
            elementary.FUNCTIONS[op](do, *args)
            if op in elementary.FUNCTIONS
            else do.library(op, args)
        )

    @contextmanager
    def _function(self, parameters: list[str]) -> Iterator[list[str]]:
        """What is emitted inside becomes a function, whose name then joins the list.

        LLVM's time grows faster than the length of a function, and equal ones are compiled once.
        """
        outer, name = (self.head, self.lines, self.names, self.counter), list[str]()
        self.head, self.lines, self.names, self.counter = [], [], {}, itertools.count()
        yield name
        text = "\n".join(
            [f"({', '.join(parameters)}) {{", *self.head, *self.lines, "ret void", "}"]
        )
        name.append(self.functions.setdefault(text, f"@part{len(self.functions)}"))
        self.head, self.lines, self.names, self.counter = outer

    def _run(self, routine: Kernel, args: list[str]) -> str:
        """Call a routine, and return the address of its outputs."""
        do = self.do[routine.real]
        given, out = (self._variable(routine.real, len(a)) for a in (args, routine.outputs))
        for k, a in enumerate(args):
            do.store(a, self._element(given, do.type, k))
        if routine not in self.routines:
            with self._function(["ptr noalias %given", "ptr noalias %out"]) as name:
                self._routine(routine)
            self.routines[routine] = name[0]
        self.lines.append(f"call void {self.routines[routine]}(ptr {given}, ptr {out})")
        return out

    def _routine(self, routine: Kernel) -> None:
        do, position = self.do[routine.real], itertools.count()
        for node in in_order(routine.outputs):
            if node.op == "input":
                self.names[node.index] = do.load(self._element("%given", do.type, next(position)))
            elif node.op != "constant":
                self.names[node.index] = self._compute(node, None)
        for k, output in enumerate(routine.outputs):
            if output.op != "constant":
                do.store(self._name(output), self._element("%out", do.type, k))

    def _gather(self, node: Value, column: Any) -> str:
        scalar, vector, found = SCALARS[node.kind], self.do[node.kind].type, "poison"
        for lane, row in enumerate(rows := self.rows[node.value[0]]):
            number = self.let(f"load {scalar}, ptr {self._element(row, scalar, column)}")
            found = self.let(f"insertelement {vector} {found}, {scalar} {number}, i32 {lane}")
        if len(rows) > 1:
            return found
        return self.let(
            f"shufflevector {vector} {found}, {vector} poison, <{self.lanes} x i32> zeroinitializer"
        )

    def _slot(self, node: Value) -> str:
        """Where a value of each point is kept. A mask is widened."""
        if node.index not in self.slots:
            self.slots[node.index] = self.scratch_bytes
            bits = self.kernel.real if node.kind == BOOL else node.kind
            self.scratch_bytes += self.lanes * bits // 8
        offset = self.let(f"mul i64 %points, {self.slots[node.index]}")
        return self._element("%scratch", "i8", offset)

    def _kept(self, node: Value, slots: dict[int, str], point: str) -> tuple[str, str]:
        """The type in which a value is kept, and its address."""
        type_ = self.do[self.kernel.real].whole if node.kind == BOOL else self.do[node.kind].type
        return type_, f"{self._element(slots[node.index], type_, point)}, align 4"

    def _pass(self, work: Pass) -> None:
        slots = {a.index: self._slot(a) for a in work.loads + work.stores}
        if not _only_sums_products(work):
            self._loop_over_points(work, slots)
            return
        # A large Gram matrix has dozens of these passes, of a few patterns.
        totals, own = work.reductions, {index: f"%slot{k}" for k, index in enumerate(slots)}
        parameters = ["i64 %points", *(f"ptr {a}" for a in own.values())]
        parameters += [f"ptr %total{k}" for k in range(len(totals))]
        with self._function(parameters) as name:
            self._loop_over_points(work, own)
            for k, total in enumerate(totals):
                self.do[total.kind].store(self._name(total), f"%total{k}")
        variables = [self._variable(total.kind) for total in totals]
        addresses = ", ".join(f"ptr {a}" for a in (*slots.values(), *variables))
        self.lines.append(f"call void {name[0]}(i64 %points, {addresses})")
        for total, variable in zip(totals, variables, strict=True):
            self.names[total.index] = self.do[total.kind].load(variable)

    def _loop_over_points(self, work: Pass, slots: dict[int, str]) -> None:
        totals, partial = ([self._variable(a.kind) for a in work.reductions] for _ in range(2))
        self._clear(work, totals)
        for start in self._counting("0", "%points", _BLOCK):
            self._clear(work, partial)
            stop = self._least(self.let(f"add i64 {start}, {_BLOCK}"), "%points")
            for point in self._counting(start, stop):
                self._point(work, slots, point)
                for node, variable in zip(work.reductions, partial, strict=True):
                    self._reduce(node, variable, self._name(node.args[0]))
            for node, total, variable in zip(work.reductions, totals, partial, strict=True):
                self._reduce(node, total, self.do[node.kind].load(variable))
        for node, total in zip(work.reductions, totals, strict=True):
            self.names[node.index] = self.do[node.kind].load(total)

    def _point(self, work: Pass, slots: dict[int, str], point: str) -> None:
        for node in work.loads:
            type_, address = self._kept(node, slots, point)
            found = self.let(f"load {type_}, ptr {address}")
            self.names[node.index] = (
                self.let(f"icmp slt {type_} {found}, zeroinitializer")
                if node.kind == BOOL
                else found
            )
        for node in work.body:
            self.names[node.index] = self._compute(node, point)
        for node in work.stores:
            (type_, address), found = self._kept(node, slots, point), self._name(node)
            if node.kind == BOOL:
                found = self.let(f"sext {self.do[BOOL].type} {found} to {type_}")
            self.lines.append(f"store {type_} {found}, ptr {address}")

    def _clear(self, work: Pass, variables: list[str]) -> None:
        for node, variable in zip(work.reductions, variables, strict=True):
            self.do[node.kind].store(_STARTS[node.op], variable)

    def _reduce(self, node: Value, variable: str, term: str) -> None:
        do = self.do[node.kind]
        total = do.load(variable)
        if node.op == "sum":
            do.store(do.exact("fadd contract", total, term), variable)
            return
        beyond = do.less(total, term) if node.op == "max" else do.less(term, total)
        wins = self.do[BOOL].exact("or", beyond, do.exact("fcmp uno", term, term))
        do.store(do.select(wins, term, total), variable)

    def _repeat(self, repeat: Repeat) -> None:
        loop, n = repeat.loop, next(self.counter)
        variables = {k: self._variable(loop.state[k].kind) for k in repeat.live}

        def assign(values: list[Value]) -> None:
            for k, variable in variables.items():
                self.do[values[k].kind].store(self._name(values[k]), variable)

        assign(loop.first)
        self.lines += [f"br label %test{n}", f"test{n}:"]
        for k, variable in variables.items():
            now = self.do[loop.state[k].kind].load(variable)
            self.names[loop.state[k].index] = self.names[loop.results[k].index] = now
        mask = self.let(
            f"bitcast {self.do[BOOL].type} {self._name(loop.state[0])} to i{self.lanes}"
        )
        going = self.let(f"icmp ne i{self.lanes} {mask}, 0")
        self.lines += [f"br i1 {going}, label %step{n}, label %done{n}", f"step{n}:"]
        self._emit(repeat.body)
        assign(loop.following)
        self.lines += [f"br label %test{n}", f"done{n}:"]


def _only_sums_products(work: Pass) -> bool:
    """Whether a pass needs nothing but values that earlier ones have kept."""
    kept = {a.index for a in work.loads}
    products = all(a.op == "multiply" and kept >= {b.index for b in a.args} for a in work.body)
    return products and len(work.body) == len(work.reductions) > 1 and not work.stores
