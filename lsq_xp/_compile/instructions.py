"""LLVM's instructions on vectors, for the writer of kernels and the elementary functions."""

import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any

from .._backend import HOST
from .kernel import BOOL, DOUBLE, SINGLE

SCALARS = {BOOL: "i1", SINGLE: "float", DOUBLE: "double"}
_RARE = "rare"  # starts each label of a rare branch, after which earlier values are still valid
_SELDOM = '!prof !{!"branch_weights", i32 1, i32 2000}'  # keeps its spills out of the usual path


@functools.cache
def has_fma() -> bool:
    """Whether this processor can round a·b + c once. Only some of the x86 family cannot."""
    import llvmlite.binding as llvm

    return bool(llvm.get_host_cpu_features().get("fma", True))


class Instructions:
    """Emits instructions on vectors of one kind. An operand is a name or a number."""

    def __init__(self, module: Any, bits: int) -> None:
        self.module, self.bits, self.let = module, bits, module.let
        self.type, self.whole = (f"<{module.lanes} x {t}>" for t in (SCALARS[bits], f"i{bits}"))
        self._known: dict[Any, tuple[list[str], int, Any]] = {}

    def once(self, function: Callable[..., Any], a: str) -> Any:
        """`function(self, a)`, which is not emitted again in the same stretch of straight code."""
        lines, position, found = self._known.get((function, a), (None, 0, None))
        if lines is not self.module.lines or any(
            line.endswith(":") and not line.startswith(_RARE) for line in lines[position:]
        ):
            found = function(self, a)
            self._known[function, a] = self.module.lines, len(self.module.lines), found
        return found

    def operand(self, a: Any) -> str:
        if isinstance(a, str):
            return a
        if self.bits == BOOL:
            return self._splat(f"i1 {str(bool(a)).lower()}")
        rounded = float(HOST.xp.float32(a)) if self.bits == SINGLE else a
        return self._splat(f"{SCALARS[self.bits]} 0x{struct.pack('>d', rounded).hex()}")

    def _splat(self, element: str) -> str:
        return f"<{', '.join([element] * self.module.lanes)}>"

    def exact(self, op: str, a: Any, b: Any) -> str:
        return self.let(f"{op} {self.type} {self.operand(a)}, {self.operand(b)}")

    def add(self, a: Any, b: Any) -> str:
        return self.exact("fadd", a, b)

    def subtract(self, a: Any, b: Any) -> str:
        return self.exact("fsub", a, b)

    def multiply(self, a: Any, b: Any) -> str:
        return self.exact("fmul", a, b)

    def divide(self, a: Any, b: Any) -> str:
        return self.exact("fdiv", a, b)

    def negative(self, a: str) -> str:
        return self.let(f"fneg {self.type} {a}")

    def abs(self, a: str) -> str:
        return self.intrinsic("fabs", a)

    def at_most(self, a: str, limit: float) -> str:
        """NaN stays."""
        return self.select(self.less(limit, a), limit, a)

    def logical(self, op: str, a: str, b: str) -> str:
        return self.let(f"{op} <{self.module.lanes} x i1> {a}, {b}")

    def less(self, a: Any, b: Any) -> str:
        return self.exact("fcmp olt", a, b)

    def less_equal(self, a: Any, b: Any) -> str:
        return self.exact("fcmp ole", a, b)

    def equal(self, a: Any, b: Any) -> str:
        return self.exact("fcmp oeq", a, b)

    def select(self, mask: str, a: Any, b: Any) -> str:
        a, b = (f"{self.type} {self.operand(c)}" for c in (a, b))
        return self.let(f"select <{self.module.lanes} x i1> {mask}, {a}, {b}")

    def fma(self, *operands: Any) -> str:
        """a·b + c, which is rounded once if the processor `has_fma`."""
        return self.intrinsic("fma" if has_fma() else "fmuladd", *operands)

    def intrinsic(self, name: str, *operands: Any) -> str:
        return self.module.call(
            f"llvm.{name}.v{self.module.lanes}f{self.bits}",
            self.type,
            list(map(self.operand, operands)),
        )

    def library(self, name: str, operands: list[str]) -> str:
        """A function of the C library, on each lane in turn."""
        result = "poison"
        for lane in range(self.module.lanes):
            result = self._on_lane(name, operands, result, lane)
        return result

    def library_where(self, mask: str, operands: list[str], usual: dict[str, str]) -> Sequence[str]:
        """The `usual` value of each function, but the C library's in the rare lanes of `mask`."""
        lanes, lines, n = self.module.lanes, self.module.lines, next(self.module.counter)
        test, loop, merge, end = (f"{_RARE}{n}.{k}" for k in range(4))
        lines += [f"br label %{test}", f"{test}:"]
        bits = self.let(f"bitcast <{lanes} x i1> {mask} to i{lanes}")
        needed = self.let(f"icmp ne i{lanes} {bits}, 0")
        lines += [f"br i1 {needed}, label %{loop}, label %{end}, {_SELDOM}", f"{loop}:"]
        lane = self.let(f"phi i32 [0, %{test}], [%{loop}.next, %{loop}]")
        so_far = [
            self.let(f"phi {self.type} [{a}, %{test}], [%{loop}.{name}, %{loop}]")
            for name, a in usual.items()
        ]
        for name, vector in zip(usual, so_far, strict=True):
            found = self._on_lane(name, operands, vector, lane)
            lines.append(f"%{loop}.{name} = bitcast {self.type} {found} to {self.type}")
        lines.append(f"%{loop}.next = add i32 {lane}, 1")
        again = self.let(f"icmp ult i32 %{loop}.next, {lanes}")
        lines += [f"br i1 {again}, label %{loop}, label %{merge}", f"{merge}:"]
        # The other lanes keep their values, so that no signal depends on its neighbours.
        mixed = [self.select(mask, f"%{loop}.{name}", a) for name, a in usual.items()]
        lines += [f"br label %{end}", f"{end}:"]
        return [
            self.let(f"phi {self.type} [{a}, %{test}], [{b}, %{merge}]")
            for a, b in zip(usual.values(), mixed, strict=True)
        ]

    def _on_lane(self, name: str, operands: list[str], into: str, lane: int | str) -> str:
        scalar, name = SCALARS[self.bits], name + "f" * (self.bits == SINGLE)
        self.module.symbols.add(name)
        args = [self.let(f"extractelement {self.type} {a}, i32 {lane}") for a in operands]
        found = self.module.call(name, scalar, args)
        return self.let(f"insertelement {self.type} {into}, {scalar} {found}, i32 {lane}")

    def integer(self, op: str, a: str, b: int | str) -> str:
        b = b if isinstance(b, str) else self._splat(f"i{self.bits} {b}")
        return self.let(f"{op} {self.whole} {a}, {b}")

    def flip_sign(self, a: str, bits: str) -> str:
        """-a where the highest of `bits` is set, and a elsewhere."""
        sign = self.integer("and", bits, -(2 ** (self.bits - 1)))
        return self.from_bits(self.integer("xor", self.to_bits(a), sign))

    def to_bits(self, a: str) -> str:
        return self.let(f"bitcast {self.type} {a} to {self.whole}")

    def from_bits(self, a: str) -> str:
        return self.let(f"bitcast {self.whole} {a} to {self.type}")

    def load(self, address: str) -> str:
        return self.let(f"load {self.type}, ptr {address}")

    def store(self, a: Any, address: str) -> None:
        self.module.lines.append(f"store {self.type} {self.operand(a)}, ptr {address}")
