"""Writes a kernel as CUDA C, with one signal to a thread, and runs it with `cupy.RawKernel`.

    __global__ void run(long long signals, long long points, real *out, const T *in0, ...)

Output k of signal s goes to `out[k * signals + s]`. Threads share nothing and keep nothing for a
point, so a signal may have any length. The source needs no header, and every name in it is made
from an index or taken from the tables below.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .._backend import HOST, Array
from .graph import POINT
from .kernel import BOOL, DOUBLE, SINGLE, Kernel, UnsupportedError, Value
from .schedule import Pass, Repeat, Statement, schedule

HAS_CALLS = False  # routines are inlined: a call would move its arguments out of the registers
NAME = "run"
# Threads in a block. Even at 255 registers each, two blocks fit in a multiprocessor's 64K.
THREADS = 128

_TYPES = {BOOL: "bool", SINGLE: "float", DOUBLE: "double"}
_OPERATORS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "equal": "{} == {}",
    "logical_and": "{} & {}",
    "logical_or": "{} | {}",
    "logical_not": "!{}",
    "where": "{} ? {} : {}",
    "cast": "{}",
    "points": "points",
}
_SAME_NAME = (
    "acos asin asinh atan atan2 cos cosh erf erfc exp expm1 floor log log1p pow sin sinh sqrt "
    "tan tanh trunc"
)
_FUNCTIONS = {"abs": "fabs"} | {name: name for name in _SAME_NAME.split()}
_STARTS = {"sum": 0.0, "max": -math.inf, "min": math.inf, "fmax": -math.inf, "fmin": math.inf}
_BLOCK = 256  # points that are added in sequence


def missing() -> str | None:
    """Nothing is ever missing: CuPy needs the same compiler for its own operations."""
    return None


class Compiled:
    """Takes the kernel's inputs, and returns its outputs `(outputs, signals)`, without waiting."""

    def __init__(self, kernel: Kernel, backend: Any) -> None:
        self.backend, self.outputs = backend, len(kernel.outputs)
        self.dtype = f"f{kernel.real // 8}"
        self.launch = backend.raw_kernel(source_of(kernel), NAME)

    def __call__(
        self, inputs: Sequence[Array], signals: int, points: int, _rows: Any = ()
    ) -> Array:
        xp = self.backend.xp
        with self.backend.active():
            out = xp.empty((self.outputs, signals), dtype=self.dtype)
            # A kernel gets the address of an array, and not its strides.
            arguments = xp.int64(signals), xp.int64(points), out, *map(xp.ascontiguousarray, inputs)
            self.launch(-(-signals // THREADS), THREADS, arguments)
        return out


def source_of(kernel: Kernel) -> str:
    return "\n".join(_Writer(kernel).lines) + "\n"


def literal(number: float, kind: int) -> str:
    """Exactly the nearest number of that kind."""
    if kind == BOOL:
        return "true" if number else "false"
    with HOST.xp.errstate(over="ignore"):
        rounded = HOST.xp.array(number, f"f{kind // 8}")
    if math.isfinite(rounded):
        # CuPy may compile as C++11, which has no hexadecimal floats. `repr` loses nothing either.
        return f"({float(rounded)!r}{'f' * (kind == SINGLE)})"
    bits = int(rounded.view(f"i{kind // 8}"))
    return f"__int_as_float({bits})" if kind == SINGLE else f"__longlong_as_double({bits}LL)"


class _Writer:
    def __init__(self, kernel: Kernel) -> None:
        self.lines: list[str] = []
        self.depth = 0
        parameters = [
            "long long signals",
            "long long points",
            f"{_TYPES[kernel.real]} *__restrict__ out",
            *(f"const {_TYPES[a.kind]} *__restrict__ in{k}" for k, a in enumerate(kernel.inputs)),
        ]
        self._write(f'extern "C" __global__ void __launch_bounds__({THREADS})')
        with self._block(f"{NAME}({', '.join(parameters)})"):
            self._write("const long long s = (long long)blockIdx.x * blockDim.x + threadIdx.x;")
            self._write("if (s >= signals) return;")
            for k, given in enumerate(kernel.inputs):
                if not given.shared:
                    self._write(f"in{k} += s * {'points' if given.along else given.columns};")
            self._emit(schedule(kernel, store=False))
            for k, output in enumerate(kernel.outputs):
                self._write(f"out[{k} * signals + s] = {_name(output)};")

    def _write(self, line: str) -> None:
        self.lines.append("  " * self.depth + line)

    @contextmanager
    def _block(self, head: str) -> Iterator[None]:
        self._write(f"{head} {{")
        self.depth += 1
        yield
        self.depth -= 1
        self._write("}")

    def _declare(self, kind: int, name: str, value: str) -> None:
        self._write(f"{_TYPES[kind]} {name} = {value};")

    def _emit(self, statements: list[Statement] | list[Value]) -> None:
        for statement in statements:
            if isinstance(statement, Pass):
                self._pass(statement)
            elif isinstance(statement, Repeat):
                self._repeat(statement)
            else:
                self._declare(statement.kind, _name(statement), _expression(statement))

    def _pass(self, work: Pass) -> None:
        if work.writes or work.scans:
            raise UnsupportedError("a kernel for CUDA keeps nothing for a point")
        sums = [a for a in work.reductions if a.op == "sum"]
        for node in work.reductions:
            self._declare(node.kind, _name(node), literal(_STARTS[node.op], node.kind))
        with self._block(f"for (long long first = 0; first < points; first += {_BLOCK})"):
            self._write(f"const int count = points - first < {_BLOCK} ? points - first : {_BLOCK};")
            for node in sums:
                self._declare(node.kind, f"part{node.index}", "0")
            # Unrolling would cost registers, and time to compile.
            self._write("#pragma unroll 1")
            with self._block("for (int i = 0; i < count; ++i)"):
                self._emit(work.body)
                for node in work.reductions:
                    self._write(_reduction(node))
            for node in sums:
                self._write(f"{_name(node)} += part{node.index};")

    def _repeat(self, repeat: Repeat) -> None:
        loop = repeat.loop
        for k in repeat.live:
            self._declare(loop.state[k].kind, _name(loop.state[k]), _name(loop.first[k]))
        with self._block(f"while ({_name(loop.state[0])})"):
            self._emit(repeat.body)
            # One variable may follow from another, so all are read before any is set.
            for k in repeat.live:
                self._declare(loop.state[k].kind, f"next{k}", _name(loop.following[k]))
            for k in repeat.live:
                self._write(f"{_name(loop.state[k])} = next{k};")


def _name(node: Value) -> str:
    if node.op == "constant":
        return literal(node.value, node.kind)
    if node.op == "result":
        loop, k = node.value
        node = loop.state[k]
    return f"v{node.index}"


def _expression(node: Value) -> str:
    args = list(map(_name, node.args))
    if node.op == "input":
        which, column = node.value
        return f"in{which}[{'first + i' if node.varies & POINT else column}]"
    if node.op in _OPERATORS:
        return _OPERATORS[node.op].format(*args)
    if node.op not in _FUNCTIONS:
        raise NotImplementedError(f"there is no CUDA C for {node.op}")
    return f"{_FUNCTIONS[node.op]}{'f' * (node.kind == SINGLE)}({', '.join(args)})"


def _reduction(node: Value) -> str:
    total, term = _name(node), _name(node.args[0])
    if node.op == "sum":
        return f"part{node.index} += {term};"
    wins = f"({term} {'>' if node.op.endswith('max') else '<'} {total})"
    if node.op in ("max", "min"):
        wins += f" | ({term} != {term})"
    return f"{total} = {wins} ? {term} : {total};"
