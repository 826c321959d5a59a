"""Turns LLVM's text into code for this processor, if llvmlite is installed."""

import ctypes
import ctypes.util
from collections.abc import Iterable
from typing import Any


def has_llvm() -> bool:
    try:
        import llvmlite.binding  # noqa: F401
    except ImportError:
        return False
    return True


def compile_llvm(text: str, symbols: Iterable[str] = (), *, vectorise: bool = False) -> Any:
    """The engine that owns the code. It may call those `symbols` of the C maths library."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if symbols:
        # LLVM would end the process on a symbol that it cannot find.
        library = ctypes.CDLL(ctypes.util.find_library("m") or "ucrtbase")
        for name in symbols:
            llvm.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    processor = {
        "cpu": llvm.get_host_cpu_name(),
        "features": llvm.get_host_cpu_features().flatten(),
    }
    machine = llvm.Target.from_default_triple().create_target_machine(**processor, opt=1, jit=True)
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    tuning = llvm.create_pipeline_tuning_options(speed_level=2 if vectorise else 1)
    builder = llvm.create_pass_builder(machine, tuning)
    if vectorise:
        passes = builder.getModulePassManager()
    else:
        # Code that is in vectors already, and has no common subexpressions, wants only registers.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
    passes.run(module, builder)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
