"""The array libraries under test, behind one interface.

To add one, subclass `Backend`, override what differs from NumPy, and list it in `BACKENDS`.
A library is imported only when its backend is first loaded.
"""

import contextlib
import functools
import os
import sys
import warnings
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import lsq_xp as lsq
from lsq_xp._backend.machine_code import why_no_llvm

# Rounding errors allowed in a perfectly conditioned problem, in units of eps.
ROUNDINGS = 100
# First on the path, this makes `import cupy` find the simulation.
SIMULATED = Path(__file__).with_name("simulated")


class UnavailableError(Exception):
    """This machine cannot run the backend."""


@dataclass(frozen=True, eq=False)
class Host:
    """Marks a NumPy array that `Backend.call` must pass on as it is."""

    value: np.ndarray


class Backend:
    """NumPy, and the behaviour that the other backends inherit."""

    traced = False  # calls see tracers, not values
    compiles = False  # each new shape or option costs a compilation
    stands_for = None  # another backend, whose tests this one runs too
    flushed = ()  # the dtypes whose subnormals the device reads as zero
    has_float64 = True
    default_float = np.float64

    def __init__(self):
        self.xp = np
        self.device = "cpu"

    @property
    def real(self):
        """The widest real dtype on the device, as NumPy names it."""
        return np.float64 if self.has_float64 else np.float32

    @property
    def complex(self):
        return np.complex128 if self.has_float64 else np.complex64

    def owns(self, array):
        """Whether `array` belongs to this library and lies on this device."""
        return type(array) is np.ndarray or isinstance(array, np.generic)

    def flushes(self, dtype):
        return np.finfo(dtype).dtype.name in self.flushed

    def current(self):
        """Surround a test's own arithmetic, which CuPy does on the current device."""
        return contextlib.nullcontext()

    def _upload(self, array):
        return self.xp.asarray(array, device=self.device)

    def _download(self, array):
        return np.asarray(array)

    def _run(self, function, args, kwargs):
        return function(*args, **kwargs)

    def asarray(self, values):
        """Copy to the device, in single precision if it has no other."""
        array = np.asarray(values)
        narrowed = {"float64": self.real, "complex128": self.complex}
        return self._upload(np.array(array, narrowed.get(array.dtype.name), order="C"))

    def to_numpy(self, array):
        """Copy to the host, having checked the library and the device."""
        assert self.owns(array), f"{type(array)} is not on this backend's device: {array!r}"
        return self._download(array)

    def call(self, function, /, *args, **kwargs):
        """Call `function` with its numeric NumPy arguments, also in tuples, on the device.

        A traced backend compiles the call, with those arrays and any `Fit` as its arguments.
        It reuses the compilation when `function` and the other arguments are the same objects.
        """
        args = [self._place(value) for value in args]
        kwargs = {name: self._place(value) for name, value in kwargs.items()}
        return self._run(function, args, kwargs)

    def _place(self, value):
        if isinstance(value, Host):
            return value.value
        if type(value) is np.ndarray and value.dtype.kind in "biufc":
            return self.asarray(value)
        if type(value) is tuple and any(type(item) is np.ndarray for item in value):
            return tuple(self._place(item) for item in value)
        return value

    def fit(self, x, y, basis, **options):
        return self.call(lsq.fit, x, y, basis, **options)

    @contextlib.contextmanager
    def warns(self, match=None):
        """Expect one `FitWarning` from an eager call, and none from a traced one."""
        if self.traced:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                yield
        else:
            with pytest.warns(lsq.FitWarning, match=match) as caught:
                yield
            assert len(caught) == 1, [str(warning.message) for warning in caught]

    def assert_equal(self, actual, expected):
        """Check library, device, shape and values; a scalar stands for any shape."""
        actual, expected = self.to_numpy(actual), np.asarray(expected)
        assert expected.ndim == 0 or actual.shape == expected.shape
        np.testing.assert_array_equal(actual, expected)

    def assert_close(self, actual, expected, *, cond=1.0, scale=None, dtype=None):
        """Check library, device, shape, and an error below ROUNDINGS * eps * cond * scale.

        `scale` defaults to the largest finite expected value, and `dtype`, which gives eps,
        to the device's widest. NaN must be where it is expected.
        """
        actual, expected = self.to_numpy(actual), np.asarray(expected)
        assert actual.shape == expected.shape, f"shape {actual.shape}, not {expected.shape}"
        if scale is None:
            scale = np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
        bound = ROUNDINGS * float(np.finfo(dtype or self.real).eps) * cond
        scale = np.where(np.asarray(scale) > 0, scale, 1.0)
        np.testing.assert_allclose(actual / scale, expected / scale, rtol=0, atol=bound)


class Kernels(Backend):
    """NumPy, on which every linear call that can have a kernel runs through one."""

    def __init__(self):
        super().__init__()
        if reason := why_no_llvm():
            raise UnavailableError(reason)

    def _run(self, function, args, kwargs):
        if function in (lsq.fit, lsq.regress, lsq.lstsq, lsq.pinv) and "compile" not in kwargs:
            try:
                return function(*args, **kwargs, compile=True)
            except ValueError as error:
                if "compile=True cannot be served" not in str(error):
                    raise
        return function(*args, **kwargs)


class Strict(Backend):
    device_name = "CPU_DEVICE"

    def __init__(self):
        import array_api_strict as xp

        xp.set_array_api_strict_flags(
            api_version="2024.12", boolean_indexing=False, data_dependent_shapes=False
        )
        self.xp = xp
        self.device = xp.Device(self.device_name)

    def owns(self, array):
        return type(array).__module__.startswith("array_api_strict") and array.device == self.device

    def _download(self, array):
        return np.asarray(array.to_device(self.xp.Device("CPU_DEVICE")))


class StrictDevice1(Strict):
    device_name = "device1"


class StrictNoFloat64(Strict):
    device_name = "no_float64"
    has_float64 = False
    default_float = np.float32


class Jax(Backend):
    compiles = True
    flushed = ("float32", "float64")

    def __init__(self):
        # The problems are tiny, so compiling takes far longer than running. Later flags win.
        quick = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        quick += " --xla_cpu_parallel_codegen_split_count=1"
        if metadata.version("jaxlib").startswith("0.10."):
            quick += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] = f"{quick} {os.environ.get('XLA_FLAGS', '')}".strip()
        import jax

        jax.config.update("jax_enable_x64", True)
        self.jax = jax
        self.xp = jax.numpy
        self.device = jax.devices()[0]

    def owns(self, array):
        return isinstance(array, self.jax.Array) and array.devices() == {self.device}

    def _upload(self, array):
        return self.jax.device_put(array, self.device)


class JaxJit(Jax):
    traced = True

    def __init__(self):
        super().__init__()
        self._compiled = {}

    def _is_traced(self, value):
        if type(value) is tuple:
            return any(self._is_traced(item) for item in value)
        return isinstance(value, self.jax.Array | lsq.Fit)

    def _run(self, function, args, kwargs):
        count = len(args)
        named = {str(position): value for position, value in enumerate(args)} | kwargs
        arrays = {name: value for name, value in named.items() if self._is_traced(value)}
        static = {name: value for name, value in named.items() if name not in arrays}

        def bound(arrays):
            merged = static | arrays
            return function(*[merged.pop(str(position)) for position in range(count)], **merged)

        # `bound` keeps the static values alive, so their ids stay unique.
        key = (function, count, *sorted((name, id(value)) for name, value in static.items()))
        if key not in self._compiled:
            self._compiled[key] = self.jax.jit(bound)
        return self._compiled[key](arrays)


class Torch(Backend):
    """On CUDA or MPS where there is one. `torch-cpu` keeps to the CPU."""

    accelerated = True
    default_float = np.float32

    def __init__(self):
        import array_api_compat.torch as xp
        import torch

        # The first use of forward mode loads rules in which PyTorch calls its own deprecated code.
        with warnings.catch_warnings(), torch.autograd.forward_ad.dual_level():
            warnings.filterwarnings("ignore", "`torch.jit.script`", DeprecationWarning)
            torch.autograd.forward_ad.make_dual(torch.ones(()), torch.ones(()))
        self.torch = torch
        self.xp = xp
        self.device = torch.device("cpu")
        if self.accelerated and torch.cuda.is_available():
            self.device = torch.device("cuda", torch.cuda.current_device())
        elif self.accelerated and torch.backends.mps.is_available():
            self.device = torch.device("mps", 0)
            self.has_float64, self.flushed = False, ("float32",)

    def owns(self, array):
        return isinstance(array, self.torch.Tensor) and array.device == self.device

    def _download(self, array):
        return array.numpy(force=True)


class TorchCpu(Torch):
    accelerated = False
    stands_for = "torch"


class Cupy(Backend):
    flushed = ("float32",)
    simulated = False

    def __init__(self):
        try:
            import cupy
        except ImportError as error:
            raise UnavailableError("CuPy is not installed") from error
        if hasattr(cupy, "_simulation") != self.simulated:
            raise UnavailableError("CuPy and its simulation cannot share a process")
        if not cupy.is_available():
            raise UnavailableError("CuPy finds no GPU")
        import array_api_compat.cupy as xp

        self.cupy = cupy
        self.xp = xp
        self.device = cupy.cuda.Device()

    def owns(self, array):
        return isinstance(array, self.cupy.ndarray) and array.device == self.device

    def current(self):
        return self.device

    def _download(self, array):
        return array.get()


class CupySim(Cupy):
    """The simulation, with the data on a device other than the current one."""

    simulated = True
    stands_for = "cupy"

    def __init__(self):
        if "cupy" not in sys.modules:
            sys.path.insert(0, str(SIMULATED))
            inherited = os.environ.get("PYTHONPATH")
            os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(SIMULATED), inherited]))
        super().__init__()
        self.simulation = self.cupy._simulation
        self.device = self.cupy.cuda.Device(1)


BACKENDS = {
    "numpy": Backend,
    "kernels": Kernels,
    "strict": Strict,
    "strict-device1": StrictDevice1,
    "strict-no-float64": StrictNoFloat64,
    "jax": Jax,
    "jax-jit": JaxJit,
    "torch": Torch,
    "torch-cpu": TorchCpu,
    "cupy": Cupy,
    "cupy-sim": CupySim,
}


@functools.cache
def load(name):
    return BACKENDS[name]()
