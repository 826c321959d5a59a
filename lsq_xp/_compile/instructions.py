"""LLVM's instructions on vectors, for the writer of kernels and the elementary functions."""

import struct
from typing import Any

from .._backend import HOST
from .kernel import BOOL, DOUBLE, SINGLE

SCALARS = {BOOL: "i1", SINGLE: "float", DOUBLE: "double"}


class Instructions:
    """Emits instructions on vectors of one kind. An operand is a name or a number."""

    def __init__(self, module: Any, bits: int) -> None:
        self.module, self.bits, self.let = module, bits, module.let
        self.type, self.whole = (f"<{module.lanes} x {t}>" for t in (SCALARS[bits], f"i{bits}"))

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
        return self.intrinsic("fmuladd", *operands)

    def intrinsic(self, name: str, *operands: Any) -> str:
        return self.module.call(
            f"llvm.{name}.v{self.module.lanes}f{self.bits}",
            self.type,
            list(map(self.operand, operands)),
        )

    def library(self, name: str, operands: list[str]) -> str:
        """A function of the C library, on each lane in turn."""
        scalar, result, name = SCALARS[self.bits], "poison", name + "f" * (self.bits == SINGLE)
        self.module.symbols.add(name)
        for lane in range(self.module.lanes):
            args = [self.let(f"extractelement {self.type} {a}, i32 {lane}") for a in operands]
            found = self.module.call(name, scalar, args)
            result = self.let(f"insertelement {self.type} {result}, {scalar} {found}, i32 {lane}")
        return result

    def integer(self, op: str, a: str, number: int) -> str:
        return self.let(f"{op} {self.whole} {a}, {self._splat(f'i{self.bits} {number}')}")

    def to_bits(self, a: str) -> str:
        return self.let(f"bitcast {self.type} {a} to {self.whole}")

    def from_bits(self, a: str) -> str:
        return self.let(f"bitcast {self.whole} {a} to {self.type}")

    def load(self, address: str) -> str:
        return self.let(f"load {self.type}, ptr {address}")

    def store(self, a: Any, address: str) -> None:
        self.module.lines.append(f"store {self.type} {self.operand(a)}, ptr {address}")
