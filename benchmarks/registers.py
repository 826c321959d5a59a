"""The registers and spills of the fused kernels, from NVRTC. It needs no driver and no GPU."""

import ctypes
import functools
import re
from collections.abc import Callable
from importlib import metadata
from typing import Any, NamedTuple
from unittest import mock

import lsq_xp as lsq
from benchmarks.workloads.nonlinear_fits import PEAK_START, SPOT_TOLERANCE, peak, spot, triple

WHEEL = "nvidia-cuda-nvrtc-cu12"
#: Pascal, Volta, Ampere and Hopper. NVRTC 13 has dropped the first two.
ARCHITECTURES = ("sm_61", "sm_70", "sm_80", "sm_90")
# CuPy's options, and one that makes ptxas report.
_OPTIONS = ("--std=c++11", "-ftz=true", "--ptxas-options=-v")


class Usage(NamedTuple):
    """Of one thread. Spills are the bytes in the code's instructions, however often each runs."""

    registers: int
    spill_stores: int
    spill_loads: int


def fits(cupy: Any) -> dict[str, Callable[[], object]]:
    """Calls with the kernels of the workloads, which depend on neither the data nor their size."""
    x, y = cupy.linspace(-5, 5, 25), cupy.ones((2, 25))
    xy, spots = (x.astype("float32"),) * 2, y.astype("float32")
    fit = functools.partial(lsq.curve_fit, compile=True)
    return {
        "peaks": lambda: fit(peak, x, y, PEAK_START),
        "spots": lambda: fit(spot, xy, spots, spots[:, :5], tol=SPOT_TOLERANCE),
        "triple": lambda: fit(triple, x, y, [1.0] * 11),
    }


class _Launched(BaseException):
    """Ends a call at its launch. The library would take an Exception for a failed kernel."""


def source_launched_by(call: Callable[[], object], cupy: Any) -> str:
    """The CUDA source of a fit on the simulation, which is neither built nor run."""

    def stop(kernel: Any, *_: Any) -> None:
        raise _Launched(kernel.code)

    try:
        with mock.patch.object(cupy.RawKernel, "__call__", stop):
            call()
    except _Launched as launched:
        return launched.args[0]
    raise RuntimeError("the call launched no kernel")


@functools.cache
def nvrtc() -> ctypes.CDLL | None:
    """The library from NVIDIA's wheel for Linux, if that is installed."""
    try:
        files = metadata.files(WHEEL) or []
    except metadata.PackageNotFoundError:
        return None
    paths = [str(file.locate()) for file in files if file.name == "libnvrtc.so.12"]
    return ctypes.CDLL(paths[0]) if paths else None


def usage_of(source: str, architecture: str) -> Usage:
    """Compile to machine code. A failure is a RuntimeError with the compiler's log."""
    library, program, size = nvrtc(), ctypes.c_void_p(), ctypes.c_size_t()
    options = [option.encode() for option in (*_OPTIONS, f"-arch={architecture}")]
    if library.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"k.cu", 0, None, None):
        raise RuntimeError("NVRTC cannot make a program")
    try:
        array = (ctypes.c_char_p * len(options))(*options)
        failure = library.nvrtcCompileProgram(program, len(options), array)
        library.nvrtcGetProgramLogSize(program, ctypes.byref(size))
        library.nvrtcGetProgramLog(program, buffer := ctypes.create_string_buffer(size.value))
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))
    log = buffer.value.decode()
    if failure:
        raise RuntimeError(log)
    # The kernel's own lines come before those of the functions that it calls.
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes spill loads"
    return Usage(*(int(re.search(pattern, log)[1]) for pattern in patterns))
