"""Turns LLVM's text into code for this processor, if llvmlite is installed."""

import ctypes
import ctypes.util
import os
import re
import threading
from collections.abc import Iterable
from typing import Any

_OLDEST = 0, 45  # the first release of llvmlite that reads opaque pointers

#: Held by whatever uses LLVM. A fork waits for it, since no thread of the child would release it.
COMPILER_LOCK = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=COMPILER_LOCK.acquire,
        after_in_parent=COMPILER_LOCK.release,
        after_in_child=COMPILER_LOCK.release,
    )


def why_no_llvm() -> str | None:
    """What prevents compiling for this processor, if anything."""
    with COMPILER_LOCK:
        try:
            import llvmlite
            import llvmlite.binding as llvm

            if tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2])) < _OLDEST:
                return f"it needs llvmlite {_OLDEST[0]}.{_OLDEST[1]}, not {llvmlite.__version__}"
            # Where executable memory is forbidden, the first call of a kernel would crash.
            llvm.check_jit_execution()
        except ImportError:
            return 'it needs llvmlite: install that, or lsq_xp\'s extra "compile"'
        except (OSError, RuntimeError) as error:
            return f"llvmlite cannot run here: {error}"
    return None


def vector_bits() -> int:
    """AVX-512's, or else AVX2's: narrower units take that in two parts, which hides latency."""
    import llvmlite.binding as llvm

    with COMPILER_LOCK:
        return 512 if llvm.get_host_cpu_features().get("avx512f") else 256


def compile_llvm(
    text: str, signature: Any, symbols: Iterable[str] = (), *, vectorise: bool = False
) -> Any:
    """The function `run`, with that ctypes `signature`. It may call `symbols` of the C library."""
    with COMPILER_LOCK:
        engine = _engine(text, symbols, vectorise)
        function = signature(engine.get_function_address("run"))
    function.engine = engine  # which owns the code
    return function


def _engine(text: str, symbols: Iterable[str], vectorise: bool) -> Any:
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
