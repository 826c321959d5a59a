"""`RawKernel`: g++ builds the CUDA source, and its threads run one after another.

That is faithful only to a kernel without barriers, shuffles or shared memory. Its traffic is one
reading of each `const` array and one writing of each other, as if all else stayed in the cache.
"""

import ctypes
import functools
import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ._array import ndarray, unwrap
from ._simulation import launch, recorded
from ._traffic import spanned

_MOST_THREADS = 1024  # in a block, on every card
_DTYPES = {"bool": np.bool_, "float": np.float32, "double": np.float64, "long long": np.int64}
_PARAMETER = re.compile(r"(const )?(bool|float|double|long long) (\*)?(?:__restrict__ )?\w+")
# The tests run a kernel for less time than it would take to optimise.
_COMMAND = "g++", "-x", "c++", "-std=c++11", "-O0", "-shared", "-fPIC", "-pipe", "-"
_BUILDS = Path(__file__).resolve().parents[4] / "build" / "simulated-kernels"

_BEFORE = """
#include <fenv.h>
#include <math.h>
#define __global__
#define __launch_bounds__(threads)
static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;
static float __int_as_float(int i) { union { int i; float f; } u = {i}; return u.f; }
static double __longlong_as_double(long long i) {
  union { long long i; double f; } u = {i};
  return u.f;
}
static void flush_subnormals() {
#ifdef __aarch64__
  unsigned long control;
  asm volatile("mrs %0, fpcr" : "=r"(control));
  asm volatile("msr fpcr, %0" : : "r"(control | 1 << 24));  // FZ
#else
  __builtin_ia32_ldmxcsr(__builtin_ia32_stmxcsr() | 0x8040);  // FTZ and DAZ
#endif
}
"""
_AFTER = """
extern "C" void simulate(unsigned blocks, unsigned threads, bool flush, void **arguments) {
  fenv_t outer;
  fegetenv(&outer);
  if (flush) flush_subnormals();
  blockDim.x = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
    for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) CALL;
  fesetenv(&outer);
}
"""


class CompileException(Exception):  # noqa: N818 (CuPy's name)
    """As in CuPy, it is no RuntimeError."""


class RawKernel:
    def __init__(self, *args, **kwargs):
        # Recorded as a call of the class, since the real `__init__` shows no signature.
        bind = recorded("RawKernel", lambda code, name: (code, name))
        self.code, self.name = bind(*args, **kwargs)

    def __call__(self, grid, block, args):
        (blocks,), (threads,) = grid, block
        if not (blocks > 0 and 0 < threads <= _MOST_THREADS):
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE: invalid argument")
        function, parameters = _build(self.code, self.name)
        values, read, written = [], [], []
        for given, (const, type_, pointer) in zip(args, parameters, strict=True):
            # CuPy checks none of this, and the kernel would read nonsense.
            if type(given) is not (ndarray if pointer else _DTYPES[type_]):
                raise TypeError(f"Unsupported type {type(given)}")
            values.append(value := np.asarray(unwrap(given)))
            if value.dtype != _DTYPES[type_] or not value.flags.c_contiguous:
                raise TypeError(f"the kernel takes a contiguous array of {type_}")
            if pointer:
                (read if const else written).append(value)
        # The processor's switch reaches doubles too, so only a kernel in single precision gets it.
        flush = any(a.dtype == np.float32 for a in written)
        addresses = (ctypes.c_void_p * len(values))(*(a.ctypes.data for a in values))
        function(blocks, threads, flush, addresses)
        launch("RawKernel", spanned(read), spanned(written))


RawKernel.__call__ = recorded("RawKernel.__call__", RawKernel.__call__)


@functools.cache
def _build(code, name):
    """The function that runs a grid, and the kernel's parameters as (const, type, pointer)."""
    parameters = _PARAMETER.findall(re.search(rf"\b{name}\((.*?)\)", code, re.DOTALL)[1])
    arguments = (
        f"{'' if pointer else '*'}({type_} *)arguments[{k}]"
        for k, (_, type_, pointer) in enumerate(parameters)
    )
    source = _BEFORE + code + _AFTER.replace("CALL", f"{name}({', '.join(arguments)})")
    library = _BUILDS / f"{hashlib.sha256(repr((_COMMAND, source)).encode()).hexdigest()}.so"
    if not library.exists():
        _compile(source, library)
    function = ctypes.CDLL(str(library)).simulate
    function.argtypes = ctypes.c_uint, ctypes.c_uint, ctypes.c_bool, ctypes.c_void_p
    function.restype = None
    return function, parameters


def _compile(source, library):
    if shutil.which("g++") is None:
        reason = "the simulation of CuPy needs g++ to run a RawKernel"
        if "pytest" in sys.modules:
            sys.modules["pytest"].skip(reason)
        raise CompileException(reason)
    _BUILDS.mkdir(parents=True, exist_ok=True)
    # Another process may be building the same, and must never load half of it.
    with tempfile.TemporaryDirectory(dir=_BUILDS) as folder:
        built = Path(folder, library.name)
        done = subprocess.run(
            [*_COMMAND, "-o", built], input=source, capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise CompileException(done.stderr)
        built.replace(library)
