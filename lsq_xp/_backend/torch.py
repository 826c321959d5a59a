"""PyTorch: eager tiles, and first derivatives for `backward()`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

from .base import Backend
from .library import Array, DType
from .loops import T
from .tree import leaves, tree_map, with_leaves


class _Implicit(torch.autograd.Function):
    """Returns a solution unchanged, and sends its gradient back through a Newton step."""

    @staticmethod
    def forward(ctx: Any, step: Any, solution: Any, problem: Any, *inputs: Array) -> Any:
        ctx.step, ctx.solution, ctx.problem = step, solution, tree_map(lambda _: 0, problem)
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(a.clone() for a in leaves(solution))

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "lsq_xp gives first derivatives only on PyTorch: drop create_graph=True, or use JAX"
            )
        wanted = ctx.needs_input_grad[3:]
        here = [a.detach() for a in ctx.saved_tensors]
        moved = [a.detach().requires_grad_(w) for a, w in zip(here, wanted, strict=True)]
        with torch.enable_grad():
            steps = ctx.step(
                ctx.solution, with_leaves(ctx.problem, here), with_leaves(ctx.problem, moved)
            )
        pairs = [
            (step, gradient)
            for step, gradient in zip(leaves(steps), gradients, strict=True)
            if gradient is not None and step.requires_grad
        ]
        if pairs:
            torch.autograd.backward(*zip(*pairs, strict=True))
        return None, None, None, *(a.grad for a in moved)


class TorchBackend(Backend):
    @classmethod
    def of(cls, array: Array) -> "TorchBackend":
        backend = cls(xp, array.device)
        backend._on_host = array.device.type == "cpu"
        backend.has_autodiff = not torch.is_inference_mode_enabled()
        return backend

    def default_float(self) -> DType:
        return torch.get_default_dtype()

    def has_float64(self) -> bool:
        return bool(self.device.type != "mps")

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        if isinstance(values, np.ndarray):
            # PyTorch takes neither negative strides nor read-only memory.
            values = np.array(values, order="C")
        # A table made in inference mode could never again be used where gradients are recorded.
        with torch.inference_mode(False):
            return super().asarray(values, dtype)

    def assign(self, a: Array, index: Any, value: Array) -> Array:
        return super().assign(self._writable(a, value), index, value)

    def subtract_at(self, a: Array, index: Any, value: Array) -> Array:
        return super().subtract_at(self._writable(a, value), index, value)

    def _writable(self, a: Array, value: Any) -> Array:
        """A tape may hold on to the old values."""
        taped = a.requires_grad or getattr(value, "requires_grad", False)
        return a.clone() if taped and torch.is_grad_enabled() else a

    def contiguous(self, a: Array) -> Array:
        return a.contiguous()

    def conj(self, a: Array) -> Array:
        return torch.conj_physical(a)

    def to_host(self, a: Array) -> Array:
        return a.numpy(force=True)

    def is_concrete(self, a: Array) -> bool:
        return not a.is_meta

    def map_differentiable(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        if self.differentiating(batch):
            # A tape keeps every intermediate anyway, and writes in place would slow its replay.
            return function(batch)
        return self.map_tiles(function, batch, footprint)

    def traces_closures(self) -> bool:
        return bool(torch.is_grad_enabled())

    def differentiating(self, tree: Any) -> bool:
        return torch.is_grad_enabled() and any(a.requires_grad for a in leaves(tree))

    def detach(self, tree: T) -> T:
        return tree_map(torch.Tensor.detach, tree)

    def no_grad(self) -> AbstractContextManager[None]:
        return torch.no_grad()

    def jacobian(self, function: Callable[..., Array], columns: Sequence[Array]) -> Any:
        if not self.has_autodiff:
            return None
        # A gradient is linear in its seed, so its own gradient by that seed is a derivative.
        taped = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = [
                c.clone() if c.requires_grad else c.detach().requires_grad_() for c in columns
            ]
            values = function(*inputs)
            if not values.requires_grad:
                return [torch.zeros_like(values) for _ in inputs]
            seed = torch.zeros_like(values, requires_grad=True)
            pulled = torch.autograd.grad(values, inputs, seed, create_graph=True, allow_unused=True)
            return [
                torch.zeros_like(seed)
                if p is None or not p.requires_grad
                else torch.autograd.grad(p.sum(), seed, create_graph=taped, retain_graph=True)[0]
                for p in pulled
            ]

    def implicit(self, solution: T, step: Callable[[T, Any, Any], T], problem: Any) -> T:
        return with_leaves(solution, _Implicit.apply(step, solution, problem, *leaves(problem)))

    def _tile_bytes(self) -> int:
        if self.device.type != "cuda":
            return super()._tile_bytes()
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return int(torch.cuda.mem_get_info(self.device)[0] + cached) // 4

    def _put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        return self.assign(a, index, rows)
