"""Compiles a kernel for this processor with llvmlite, and runs it on NumPy arrays."""

import ctypes
import ctypes.util
from collections.abc import Sequence
from typing import Any

from .._backend import HOST, Array
from .kernel import Kernel
from .llvm import Module

HAS_CALLS = True
_VECTOR_BITS = 256  # AVX2's; narrower units take a vector in two parts, which hides latency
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


def missing() -> str | None:
    """What prevents kernels for the processor, if anything."""
    try:
        import llvmlite.binding  # noqa: F401
    except ImportError:
        return 'it needs llvmlite: install that, or lsq_xp\'s extra "compile"'
    return None


class Compiled:
    """Takes the kernel's inputs, and returns its outputs `(outputs, signals)`."""

    def __init__(self, kernel: Kernel, _backend: Any = None) -> None:
        self.lanes, self.outputs = _VECTOR_BITS // kernel.real, len(kernel.outputs)
        self.dtype = f"f{kernel.real // 8}"
        module = Module(kernel, self.lanes)
        self.scratch_bytes = module.scratch_bytes
        self.engine = _compile(module)
        self.function = _SIGNATURE(self.engine.get_function_address("run"))

    def __call__(self, inputs: Sequence[Array], signals: int, points: int) -> Array:
        xp, stride = HOST.xp, -(-signals // self.lanes) * self.lanes
        inputs = [xp.require(a, requirements="CA") for a in inputs]
        addresses = xp.array([a.ctypes.data for a in inputs], xp.uintp)
        out = xp.empty((self.outputs, stride), self.dtype)
        scratch = xp.empty(self.scratch_bytes * points + _ALIGNMENT, xp.uint8)
        aligned = scratch.ctypes.data + -scratch.ctypes.data % _ALIGNMENT
        # ctypes lets go of the GIL meanwhile.
        self.function(signals, points, addresses.ctypes.data, out.ctypes.data, stride, aligned)
        return out[:, :signals]


def _compile(source: Module) -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if source.symbols:
        # LLVM would end the process on a symbol that it cannot find.
        library = ctypes.CDLL(ctypes.util.find_library("m") or "ucrtbase")
        for name in source.symbols:
            llvm.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    processor = {
        "cpu": llvm.get_host_cpu_name(),
        "features": llvm.get_host_cpu_features().flatten(),
    }
    machine = llvm.Target.from_default_triple().create_target_machine(**processor, opt=1, jit=True)
    module = llvm.parse_assembly(source.text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    # The graph has no common subexpressions left, so little more than registers are wanted.
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, builder)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
