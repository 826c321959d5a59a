"""How each array library takes its input, compiles, and finishes its work."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np


class Library:
    """An eager library whose arrays NumPy can read."""

    name = "numpy"
    compiles = False

    def load(self, array: np.ndarray) -> Any:
        return array

    def bind(self, solve: Callable[..., Any], arrays: dict[str, Any]) -> Callable[[], Any]:
        """A call of `solve` on loaded arrays that returns only once the work is done."""
        return partial(solve, **arrays)

    def to_numpy(self, array: Any) -> np.ndarray:
        return np.asarray(array)


class Torch(Library):
    name = "torch"

    def load(self, array: np.ndarray) -> Any:
        import torch

        return torch.from_numpy(array)

    def to_numpy(self, array: Any) -> np.ndarray:
        return array.numpy(force=True)


class JaxJit(Library):
    name = "jax"
    compiles = True

    def load(self, array: np.ndarray) -> Any:
        import jax

        jax.config.update("jax_enable_x64", True)
        return jax.device_put(array).block_until_ready()

    def bind(self, solve: Callable[..., Any], arrays: dict[str, Any]) -> Callable[[], Any]:
        import jax

        # Every array is an argument, so no work can be folded into the compiled constants.
        compiled = jax.jit(solve).lower(**arrays).compile()
        return lambda: jax.block_until_ready(compiled(**arrays))


NUMPY, TORCH, JAX_JIT = Library(), Torch(), JaxJit()
