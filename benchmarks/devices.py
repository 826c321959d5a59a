"""Each library on a chosen device: how arrays get there and back, and how to wait for it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.libraries import JaxJit, Library


class NoDeviceError(Exception):
    """The library is installed, but cannot use the device."""


class _Eager(Library):
    """A library whose calls return while the device is still working."""

    def synchronise(self) -> None:
        raise NotImplementedError

    def bind(self, solve: Callable[..., Any], arrays: dict[str, Any]) -> Callable[[], Any]:
        def call() -> Any:
            answer = solve(**arrays)
            self.synchronise()
            return answer

        return call


class CupyOn(_Eager):
    name = "cupy"

    def __init__(self, kind: str, index: int) -> None:
        import cupy

        if kind != "cuda":
            raise NoDeviceError("it runs only on a GPU")
        _require(index, cupy.cuda.runtime.getDeviceCount() if cupy.is_available() else 0)
        self.cupy, self.device = cupy, cupy.cuda.Device(index)
        self.version = cupy.__version__
        self.hardware = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()

    def synchronise(self) -> None:
        self.device.synchronize()

    def load(self, array: np.ndarray) -> Any:
        with self.device:
            loaded = self.cupy.asarray(array)
        self.synchronise()
        return loaded

    def to_numpy(self, array: Any) -> np.ndarray:
        return array.get()


class TorchOn(_Eager):
    name = "torch"

    def __init__(self, kind: str, index: int) -> None:
        import torch

        _require(index, torch.cuda.device_count() if kind == "cuda" else 1)
        self.torch, self.device = torch, torch.device(kind, index)
        self.version = torch.__version__
        self.hardware = torch.cuda.get_device_name(index) if kind == "cuda" else "cpu"

    def synchronise(self) -> None:
        if self.device.type == "cuda":
            self.torch.cuda.synchronize(self.device)

    def load(self, array: np.ndarray) -> Any:
        loaded = self.torch.from_numpy(array).to(self.device)
        self.synchronise()
        return loaded

    def to_numpy(self, array: Any) -> np.ndarray:
        return array.numpy(force=True)


class JaxOn(JaxJit):
    def __init__(self, kind: str, index: int) -> None:
        import jax

        try:
            devices = jax.devices(kind)
        except RuntimeError:
            devices = []
        _require(index, len(devices))
        jax.config.update("jax_enable_x64", True)
        self.jax, self.device = jax, devices[index]
        self.version = jax.__version__
        self.hardware = self.device.device_kind

    def load(self, array: np.ndarray) -> Any:
        return self.jax.device_put(array, self.device).block_until_ready()


OnDevice = CupyOn | JaxOn | TorchOn
LIBRARIES = {library.name: library for library in (CupyOn, JaxOn, TorchOn)}


def _require(index: int, count: int) -> None:
    if index >= count:
        raise NoDeviceError(f"it finds only {count} of that kind" if count else "it finds no GPU")


def open_device(backend: str, device: str) -> OnDevice:
    """The library on "cpu", "cuda" or "cuda:1". Exits with the reason if there is no such thing."""
    kind, _, index = device.partition(":")
    try:
        return LIBRARIES[backend](kind, int(index or 0))
    except (ImportError, NoDeviceError) as reason:
        raise SystemExit(f"Cannot run {backend} on {device}: {reason}.") from None
