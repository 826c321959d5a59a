"""Writes a kernel as LLVM IR, with one signal in each lane of a vector.

    void run(i64 signals, i64 points, i64 block, i64 stride, ptr arrays, ptr out, ptr scratch)

`arrays` describes each input, and then each of the kernel's rows, by four numbers: its address, and
its strides in bytes by signal, column and point. An input that is not along the points is
contiguous. So is a shared one that is, as a table `(points, columns)`.

Output k of signal s goes to `out[k * stride + s]`, where `stride` is a multiple of the lanes.
`scratch` holds `scratch_bytes` for each point. Sums are taken `block` points at a time.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from . import elementary
from .graph import in_order
from .instructions import SCALARS, Instructions
from .kernel import BOOL, DOUBLE, Kernel, Value
from .schedule import Pass, Repeat, Statement, schedule

_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"abs": "fabs", "round": "rint"} | {op: op for op in ("sqrt", "floor", "trunc")}
_STARTS = {"sum": 0.0} | dict.fromkeys(("max", "fmax"), -float("inf"))
_STARTS |= dict.fromkeys(("min", "fmin"), float("inf"))
_LEAST_SLOT = 256  # bits for each point, which keeps the vectors of every buffer aligned
#: How each kind lies in a NumPy array.
_IN_ARRAYS = SCALARS | {BOOL: "i8"}


class Module:
    """The `text` of a kernel, and the `symbols` of the C library that it calls."""

    def __init__(self, kernel: Kernel, lanes: int, *, store: bool) -> None:
        self.kernel, self.lanes, self.store, self.scratch_bytes = kernel, lanes, store, 0
        self.lines: list[str] = []
        self.head: list[str] = []
        self.declarations: set[str] = set()
        self.symbols: set[str] = set()
        self.names: dict[int, str] = {}
        self.routines: dict[Kernel, str] = {}  # their names
        self.functions: dict[str, str] = {}  # the name of each text
        self.slots: dict[Any, int] = {}  # where each buffer starts in a point's share of `scratch`
        self.starts: dict[Any, str] = {}  # the addresses of those of the current pass
        self.carries: dict[int, str] = {}
        self.counter = itertools.count()
        self.do = {bits: Instructions(self, bits) for bits in SCALARS}
        self.arrays = [
            [
                self.let(f"load {type_}, ptr {self._element('%arrays', 'i64', 4 * k + j)}")
                for j, type_ in enumerate(("ptr", "i64", "i64", "i64"))
            ]
            for k in range(len(kernel.inputs) + len(kernel.rows))
        ]
        self.last, self.staged = self.let("sub i64 %signals, 1"), set[int]()
        statements = schedule(kernel, store=store)
        for first in self._counting("0", "%signals", lanes):
            self.first = first
            self._stage(statements)
            self._emit(statements)
            for k, output in enumerate(kernel.outputs):
                offset = self.let(f"add i64 {self.let(f'mul i64 %stride, {k}')}, {self.first}")
                address = self._element("%out", SCALARS[kernel.real], offset)
                self.do[kernel.real].store(self._name(output), f"{address}, align 4")
            for k, row in enumerate(kernel.rows):
                self._transpose(self._slot(k), len(kernel.inputs) + k, 0, row.kind, inwards=False)
        signature = "i64 %signals, i64 %points, i64 %block, i64 %stride, ptr %arrays, "
        signature += "ptr noalias %out, ptr noalias %scratch"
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

    def _counting(self, start: str, stop: str, step: Any = 1) -> Iterator[str]:
        """A loop that runs at least once. Its body is what is emitted while this yields."""
        n = next(self.counter)
        self.lines += [f"br label %before{n}", f"before{n}:", f"br label %body{n}", f"body{n}:"]
        yield (index := self.let(f"phi i64 [{start}, %before{n}], [%next{n}, %end{n}]"))
        self.lines += [f"br label %end{n}", f"end{n}:", f"%next{n} = add i64 {index}, {step}"]
        again = self.let(f"icmp slt i64 %next{n}, {stop}")
        self.lines += [f"br i1 {again}, label %body{n}, label %after{n}", f"after{n}:"]

    def _counting_any(self, start: str, stop: str, step: int = 1) -> Iterator[str]:
        """The same for a loop that may not run at all."""
        n, runs = next(self.counter), self.let(f"icmp slt i64 {start}, {stop}")
        self.lines += [f"br i1 {runs}, label %some{n}, label %none{n}", f"some{n}:"]
        yield from self._counting(start, stop, step)
        self.lines += [f"br label %none{n}", f"none{n}:"]

    # Values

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
        if node.op in ("state", "result", "scanned"):
            return self._load(self._buffer_of(node), point)
        if node.op == "carry":
            return self.do[node.kind].load(self.carries[node.index])
        do, op, args = self.do[node.kind], node.op, list(map(self._name, node.args))
        if op == "input":
            return self._read(node, point)
        if op in ("points", "point"):
            whole = "%points" if op == "points" else point
            return self._splat(self.let(f"sitofp i64 {whole} to {SCALARS[node.kind]}"), node.kind)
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

    # The caller's arrays

    def _splat(self, number: str, kind: int) -> str:
        vector = f"<{self.lanes} x {_IN_ARRAYS[kind]}>"
        one = self.let(f"insertelement {vector} poison, {_IN_ARRAYS[kind]} {number}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        return self.let(f"shufflevector {vector} {one}, {vector} poison, {mask}")

    def _offset(self, base: str, index: Any, stride: Any) -> str:
        return self._element(base, "i8", self.let(f"mul i64 {index}, {stride}"))

    def _rows(self, base: str, stride: str, first: str, last: str) -> list[str]:
        """The address of each lane's row. Spare lanes repeat the last signal."""
        signals = (self._least(self.let(f"add i64 {first}, {k}"), last) for k in range(self.lanes))
        return [self._offset(base, signal, stride) for signal in signals]

    def _gather(self, addresses: list[str], kind: int) -> str:
        scalar, found = _IN_ARRAYS[kind], "poison"
        for lane, address in enumerate(addresses):
            number = self.let(f"load {scalar}, ptr {address}, align 1")
            found = self.let(
                f"insertelement <{self.lanes} x {scalar}> {found}, {scalar} {number}, i32 {lane}"
            )
        return found

    def _read(self, node: Value, point: str | None) -> str:
        (which, column), scalar = node.value, _IN_ARRAYS[node.kind]
        given, (base, by_signal, by_column, by_point) = (
            self.kernel.inputs[which],
            self.arrays[which],
        )
        if node.index in self.staged:
            return self._load(self._buffer_of(node), point)
        if given.shared:
            row = self._element(base, f"[{given.columns} x {scalar}]", point or 0)
            number = self.let(f"load {scalar}, ptr {self._element(row, scalar, column)}, align 1")
            return self._as_value(self._splat(number, node.kind), node.kind)
        if given.along:
            base = self._offset(self._offset(base, column, by_column), point, by_point)
        else:
            base = self._element(base, scalar, column)
        found = self._gather(self._rows(base, by_signal, self.first, self.last), node.kind)
        return self._as_value(found, node.kind)

    def _as_value(self, vector: str, kind: int) -> str:
        is_true = f"icmp ne <{self.lanes} x i8> {vector}, zeroinitializer"
        return self.let(is_true) if kind == BOOL else vector

    def _stage(self, statements: list[Statement]) -> None:
        """Bring the signals' own points into buffers, where one load gives every lane's."""
        for work in statements if self.store else ():
            if isinstance(work, Repeat):
                self._stage(work.body)
            for node in work.body if isinstance(work, Pass) else ():
                is_own = node.op == "input" and not self.kernel.inputs[node.value[0]].shared
                if is_own and node.index not in self.staged:
                    self.staged.add(node.index)
                    which, column = node.value
                    self._transpose(self._slot(node), which, column, node.kind, inwards=True)

    def _transpose(self, buffer: str, which: int, column: int, kind: int, *, inwards: bool) -> None:
        """Copy between a buffer and the lanes' rows of an array, and prefetch the next rows."""
        scalar, lanes = _IN_ARRAYS[kind], self.lanes
        vector, size = f"<{lanes} x {scalar}>", max(kind // 8, 1)
        names = "%points", "%first", "%last", "%by_signal", "%by_point"
        with self._function(
            ["ptr noalias %buffer", "ptr %base", *(f"i64 {a}" for a in names)]
        ) as name:
            rows = self._rows("%base", "%by_signal", "%first", "%last")
            self.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")

            def at(point: str) -> list[str]:
                addresses = [self._offset(row, point, "%by_point") for row in rows]
                for ahead in (self._offset(a, lanes, "%by_signal") for a in addresses):
                    self.lines.append(
                        f"call void @llvm.prefetch.p0(ptr {ahead}, i32 0, i32 2, i32 1)"
                    )
                return addresses

            # Contiguous points go in square blocks, and any that are left one at a time.
            contiguous = self.let(f"icmp eq i64 %by_point, {size}")
            whole = self.let(
                f"select i1 {contiguous}, i64 {self.let(f'and i64 %points, {-lanes}')}, i64 0"
            )
            for start in self._counting_any("0", whole, lanes):
                block = self._element("%buffer", vector, start)
                sides = at(start), [self._element(block, vector, k) for k in range(lanes)]
                sources, targets = sides if inwards else sides[::-1]
                loaded = [self.let(f"load {vector}, ptr {a}, align 1") for a in sources]
                for a, target in zip(self._transposed(loaded, vector), targets, strict=True):
                    self.lines.append(f"store {vector} {a}, ptr {target}, align 1")
            for point in self._counting_any(whole, "%points"):
                place = self._element("%buffer", vector, point)
                for lane, address in enumerate(at(point)):
                    ends = address, self._element(place, scalar, lane)
                    source, target = ends if inwards else ends[::-1]
                    number = self.let(f"load {scalar}, ptr {source}, align 1")
                    self.lines.append(f"store {scalar} {number}, ptr {target}, align 1")
        base, by_signal, by_column, by_point = self.arrays[which]
        numbers = ", ".join(
            f"i64 {a}" for a in ("%points", self.first, self.last, by_signal, by_point)
        )
        base = self._offset(base, column, by_column)
        self.lines.append(f"call void {name[0]}(ptr {buffer}, ptr {base}, {numbers})")

    def _transposed(self, rows: list[str], vector: str) -> list[str]:
        """A square block, by exchanging its off-diagonal parts of each size (Eklundh, 1972)."""
        lanes, rows = self.lanes, list(rows)
        for half in (2**k for k in range(lanes.bit_length() - 1)):
            upper = [k + (lanes - half) * bool(k & half) for k in range(lanes)]
            for i in (i for i in range(lanes) if not i & half):
                pair = f"{vector} {rows[i]}, {vector} {rows[i + half]}, <{lanes} x i32>"
                rows[i], rows[i + half] = (
                    self.let(
                        f"shufflevector {pair} <{', '.join(f'i32 {k + shift}' for k in upper)}>"
                    )
                    for shift in (0, half)
                )
        return rows

    # Buffers along the points

    def _buffer_of(self, node: Value) -> Value:
        return node.value[0].state[node.value[1]] if node.op == "result" else node

    def _kept_as(self, buffer: Value | int) -> tuple[int, int]:
        """Its kind and the bits of a lane. A mask is widened, unless an array holds it."""
        kind = self.kernel.rows[buffer].kind if isinstance(buffer, int) else buffer.kind
        in_array = isinstance(buffer, int) or buffer.op == "input"
        return kind, kind if kind != BOOL else 8 if in_array else self.kernel.real

    def _slot(self, buffer: Value | int) -> str:
        if buffer not in self.slots:
            self.slots[buffer] = self.scratch_bytes
            self.scratch_bytes += (
                -(-self.lanes * self._kept_as(buffer)[1] // _LEAST_SLOT) * _LEAST_SLOT // 8
            )
        return self._offset("%scratch", "%points", self.slots[buffer])

    def _place(self, buffer: Value | int, point: str | None) -> tuple[str, str]:
        """The type in which a buffer keeps its values, and the address of the one at a point."""
        kind, bits = self._kept_as(buffer)
        type_ = f"<{self.lanes} x i{bits}>" if kind == BOOL else self.do[kind].type
        return type_, f"{self._element(self.starts[buffer], type_, point)}, align 4"

    def _load(self, buffer: Value, point: str | None) -> str:
        type_, address = self._place(buffer, point)
        found = self.let(f"load {type_}, ptr {address}")
        if buffer.kind != BOOL or buffer.op == "input":
            return self._as_value(found, buffer.kind)
        return self.let(f"icmp slt {type_} {found}, zeroinitializer")

    def _store(self, buffer: Value | int, value: Value, point: str) -> None:
        (type_, address), found = self._place(buffer, point), self._name(value)
        if value.kind == BOOL:
            widen = "zext" if isinstance(buffer, int) else "sext"
            found = self.let(f"{widen} {self.do[BOOL].type} {found} to {type_}")
        self.lines.append(f"store {type_} {found}, ptr {address}")

    # Passes over the points

    def _pass(self, work: Pass) -> None:
        read = (
            a for a in work.body if a.op in ("state", "result", "scanned") or a.index in self.staged
        )
        buffers = [
            *work.loads,
            *map(self._buffer_of, read),
            *work.stores,
            *(a for a, _ in work.writes),
        ]
        self.starts = starts = {a: self._slot(a) for a in buffers}
        if not self._only_sums_products(work):
            self._loop_over_points(work)
            return
        # A large Gram matrix has dozens of these passes, of a few patterns.
        totals, self.starts = work.reductions, {a: f"%slot{k}" for k, a in enumerate(starts)}
        parameters = ["i64 %points", "i64 %block", *(f"ptr {a}" for a in self.starts.values())]
        parameters += [f"ptr %total{k}" for k in range(len(totals))]
        with self._function(parameters) as name:
            self._loop_over_points(work)
            for k, total in enumerate(totals):
                self.do[total.kind].store(self._name(total), f"%total{k}")
        variables = [self._variable(total.kind) for total in totals]
        addresses = ", ".join(f"ptr {a}" for a in (*starts.values(), *variables))
        self.lines.append(f"call void {name[0]}(i64 %points, i64 %block, {addresses})")
        for total, variable in zip(totals, variables, strict=True):
            self.names[total.index] = self.do[total.kind].load(variable)

    def _only_sums_products(self, work: Pass) -> bool:
        """Whether a pass needs nothing but values that are in buffers."""
        products = [a for a in work.body if a.index not in self.staged]
        kept = self.staged | {a.index for a in work.loads}
        only = all(a.op == "multiply" and kept >= {b.index for b in a.args} for a in products)
        return (
            only and len(products) == len(work.reductions) > 1 and not (work.stores or work.writes)
        )

    def _loop_over_points(self, work: Pass) -> None:
        for scan in work.scans:
            for carry, first in zip(scan.state, scan.first, strict=True):
                self.carries[carry.index] = self._variable(carry.kind)
                self.do[carry.kind].store(self._name(first), self.carries[carry.index])
        totals, partial = ([self._variable(a.kind) for a in work.reductions] for _ in range(2))
        self._clear(work, totals)
        for start in self._counting("0", "%points", "%block"):
            self._clear(work, partial)
            stop = self._least(self.let(f"add i64 {start}, %block"), "%points")
            for point in self._counting(start, stop):
                self._point(work, point)
                for node, variable in zip(work.reductions, partial, strict=True):
                    self._reduce(node, variable, self._name(node.args[0]))
            for node, total, variable in zip(work.reductions, totals, partial, strict=True):
                self._reduce(node, total, self.do[node.kind].load(variable))
        for node, total in zip(work.reductions, totals, strict=True):
            self.names[node.index] = self.do[node.kind].load(total)

    def _point(self, work: Pass, point: str) -> None:
        if any(scan.reverse for scan in work.scans):
            point = self.let(f"sub i64 {self.let('sub i64 %points, 1')}, {point}")
        for node in work.loads:
            self.names[node.index] = self._load(node, point)
        for node in work.body:
            self.names[node.index] = self._compute(node, point)
        for buffer, value in *((a, a) for a in work.stores), *work.writes:
            self._store(buffer, value, point)
        for scan in work.scans:
            for carry, following in zip(scan.state, scan.following, strict=True):
                self.do[carry.kind].store(self._name(following), self.carries[carry.index])

    def _clear(self, work: Pass, variables: list[str]) -> None:
        for node, variable in zip(work.reductions, variables, strict=True):
            self.do[node.kind].store(_STARTS[node.op], variable)

    def _reduce(self, node: Value, variable: str, term: str) -> None:
        do = self.do[node.kind]
        total = do.load(variable)
        if node.op == "sum":
            do.store(do.exact("fadd contract", total, term), variable)
            return
        wins = do.less(total, term) if node.op.endswith("max") else do.less(term, total)
        if node.op in ("max", "min"):
            wins = self.do[BOOL].exact("or", wins, do.exact("fcmp uno", term, term))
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
