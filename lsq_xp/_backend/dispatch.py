"""Finds the backend of an array, and the one that serves a call."""

import functools
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import array_api_compat as compat
import numpy as np

from .base import Backend
from .library import Array, is_foreign, unwrapped
from .numpy import NUMPY
from .tree import first_leaf, leaves

F = TypeVar("F", bound=Callable[..., Any])

_makers: dict[type, Callable[[Array], Backend]] = {}


def backend_of(tree: Any) -> Backend:
    """The backend of an array, or of the first one in a tree."""
    if type(tree) is np.ndarray:
        return NUMPY
    array = first_leaf(tree)
    if type(array) is np.ndarray:
        return NUMPY
    maker = _makers.get(type(array))
    if maker is None:
        maker = _makers[type(array)] = _maker_for(array)
    return maker(array)


def _maker_for(array: Array) -> Callable[[Array], Backend]:
    if not is_foreign(array):
        return lambda _: NUMPY
    if hasattr(array, "traced_by"):
        return lambda a: a.traced_by
    if compat.is_jax_array(array):
        from .jax import JaxBackend

        return JaxBackend.of
    if compat.is_torch_array(array):
        from .torch import TorchBackend

        return TorchBackend.of
    if compat.is_cupy_array(array):
        from .cupy import CupyBackend

        return CupyBackend.of
    if compat.is_dask_array(array):
        from .dask import DaskBackend

        return DaskBackend.of
    return lambda a: Backend(compat.array_namespace(a), compat.device(a))


def common_backend(**arguments: Any) -> Backend:
    """The backend of a call: that of its one library other than NumPy, if there is one."""
    found, owner = NUMPY, ""
    for name, tree in arguments.items():
        if tree is None or type(tree) is np.ndarray:
            continue
        for array in filter(is_foreign, _items(tree)):
            backend = backend_of(array)
            if backend.lazy:
                raise TypeError(f"{name} cannot be a Dask array in this call; compute it first")
            if not owner:
                found, owner = backend, name
            elif backend.xp is not found.xp:
                raise TypeError(
                    f"{owner} is a {_library(found)} array and {name} is a {_library(backend)} "
                    "array; convert one, so that the call has one library besides NumPy"
                )
            elif backend.device != found.device:
                raise ValueError(
                    f"{owner} is on device {found.device} and {name} is on {backend.device}; "
                    "move them to one device"
                )
    return found


def _items(argument: Any) -> list[Any]:
    """The leaves of an argument and the entries of any lists among them, less their wrappers."""
    return [
        item if type(item) in (float, int, np.ndarray) else unwrapped(item)
        for leaf in leaves(tuple(argument.values()) if isinstance(argument, dict) else argument)
        for item in (leaf if isinstance(leaf, list) else [leaf])
    ]


def may_be_distributed() -> bool:
    """Whether a library that distributes arrays over workers or devices is loaded at all."""
    return "dask" in sys.modules or "jax" in sys.modules


def distributed_backend(arguments: Iterable[Any]) -> Backend | None:
    """The backend of an array that is in chunks or shards, if there is one."""
    given = (a for a in arguments if a is not None and type(a) is not np.ndarray)
    for array in (item for argument in given for item in _items(argument) if is_foreign(item)):
        if backend_of(array).is_distributed(array):
            return backend_of(array)
    return None


def requested_backend(xp: Any, device: Any) -> Backend:
    """The backend for a call that has no array to go by."""
    if not hasattr(xp := xp or np, "asarray"):
        raise TypeError(f"xp must be an array library such as jax.numpy, not {xp!r:.60}")
    probe = xp.asarray(True)
    if device is None:
        return backend_of(probe)
    backend = backend_of(compat.array_namespace(probe).asarray(probe, device=device))
    return type(backend)(backend.xp, device) if backend.device is None else backend


def _library(backend: Backend) -> str:
    return str(backend.xp.__name__).removeprefix("array_api_compat.").partition(".")[0]


def compiled(function: F) -> F:
    """Compile `function` where the backend compiles. Arrays go by position, options by keyword."""

    @functools.wraps(function)
    def call(*trees: Any, **options: Any) -> Any:
        return backend_of(trees[0]).compile(function, tuple(options))(*trees, **options)

    return cast(F, call)
