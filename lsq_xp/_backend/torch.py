"""PyTorch: eager tiles, under autograd and the transforms of `torch.func`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType
from typing import Any

import array_api_compat.torch as compat
import numpy as np
import torch

from . import torch_rules as rules
from . import torch_transforms as transforms
from .base import Backend
from .executor import Progress, tile_bytes_within
from .library import Array, DType
from .loops import T
from .threads import heed_interrupt
from .torch_precision import DOUBLE, no_autocast
from .tree import Node, leaves, tree_map

xp: Any = ModuleType(compat.__name__)
# `vmap` has no rule for the alias `moveaxis`, which `unstack` uses too.
vars(xp).update(vars(compat), moveaxis=torch.movedim, unstack=lambda a, axis=0: a.unbind(axis))
# On some processors MKL's QR adds in sequence, so its error grows with the rows: in single
# precision, 8 eps at this many and 1,500 eps at 300,000. NumPy always factorises in double.
_LONGEST_SINGLE_QR = 512


class TorchBackend(Backend):
    """Under `vmap` a branch or a loop is taken by all its calls if any needs it, as on JAX."""

    @classmethod
    def of(cls, array: Array) -> "TorchBackend":
        backend = cls(xp, array.device)
        backend._on_host = array.device.type == "cpu"
        backend.compiler = "cpu" if backend._on_host else None
        backend.has_autodiff = not torch.is_inference_mode_enabled()
        backend.makes_plain_arrays = not transforms.in_a_transform()
        return backend

    @contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), no_autocast(self.device):
            yield

    def default_float(self) -> DType:
        return torch.get_default_dtype()

    def has_float64(self) -> bool:
        return bool(self.device.type != "mps")

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        if isinstance(values, np.ndarray):
            # PyTorch takes neither negative strides nor read-only memory.
            values = np.array(values, order="C")
        if not torch.is_inference_mode_enabled():
            return super().asarray(values, dtype)
        # A table made in inference mode could never again be used where gradients are recorded.
        with torch.inference_mode(False):
            return super().asarray(values, dtype)

    def to_host(self, a: Array) -> Array:
        return a.numpy(force=True)

    def on_compiler(self, function: Callable[[Any], T], tree: Any) -> T:
        # A tensor on the CPU shares its memory with an array.
        return _converted(function(_converted(tree, _as_numpy)), _as_torch)

    # Kernels

    def assign(self, a: Array, index: Any, value: Array) -> Array:
        return super().assign(self._writable(a, value), index, value)

    def subtract_at(self, a: Array, index: Any, value: Array) -> Array:
        return super().subtract_at(self._writable(a, value), index, value)

    def _writable(self, a: Array, value: Any) -> Array:
        """A tape may hold on to the old values, and each call of a `vmap` needs its own."""
        if transforms.in_a_transform():
            return transforms.mapped_like(a, [value] if torch.is_tensor(value) else [])
        taped = a.requires_grad or getattr(value, "requires_grad", False)
        return a.clone() if taped and torch.is_grad_enabled() else a

    def contiguous(self, a: Array) -> Array:
        return a.contiguous()

    def conj(self, a: Array) -> Array:
        # `vmap` has a rule only for the lazy conjugate.
        return a.conj().resolve_conj()

    def count(self, mask: Array, axis: int = -1) -> Array:
        return mask.sum(axis, dtype=torch.int32)

    def segment_sums(self, values: Array, segments: Array, count: int) -> Array:
        blank = self.zeros((count, values.shape[1]), values.dtype)
        return blank.scatter_add(0, segments.expand(values.shape), values)

    def matmul(self, a: Array, b: Array, like: Array = None) -> Array:
        return rules.matmul(a, b)

    def qr(self, a: Array) -> tuple[Array, Array]:
        if not self._on_host or a.dtype not in DOUBLE or a.shape[1] <= _LONGEST_SINGLE_QR:
            return super().qr(a)
        q, r = super().qr(a.to(DOUBLE[a.dtype]))
        return q.to(a.dtype), r.to(a.dtype)

    def remainder(self, a: Array, divisor: Array) -> Array:
        return torch.fmod(a, divisor)

    def bit_patterns(self, a: Array) -> Array | None:
        # Metal may flush subnormals.
        return a.view(torch.int32) if a.is_mps and a.dtype == torch.float32 else None

    # Branches and loops

    def is_concrete(self, a: Array) -> bool:
        return not a.is_meta and not transforms.is_mapped(a)

    def any(self, mask: Array) -> bool:
        return super().any(transforms.unwrapped(mask) if transforms.is_mapped(mask) else mask)

    def while_loop(self, condition: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while bool(transforms.unwrapped(going := condition(state)).any()):
            new = step(state)
            mapped = transforms.is_mapped(going)
            state = tree_map(functools.partial(torch.where, going), new, state) if mapped else new
        return state

    def map_tiles(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        # The size of a tile means little under `vmap`, whose `chunk_size` bounds the memory.
        if transforms.in_vmap():
            return function(batch)
        return super().map_tiles(function, batch, footprint)

    def map_differentiable(self, function: Callable[[Any], T], batch: Any, footprint: int) -> T:
        if self.differentiating(batch):
            # A tape keeps every intermediate anyway, and writes in place would slow its replay.
            return function(batch)
        return self.map_tiles(function, batch, footprint)

    def apply_where(
        self,
        mask: Array,
        function: Callable[[Any], T],
        batch: Any,
        otherwise: T,
        footprint: int | None = None,
        *,
        cheap: bool = False,
    ) -> T:
        if not transforms.is_mapped(mask):
            return super().apply_where(mask, function, batch, otherwise, footprint, cheap=cheap)
        return self.where_rows(mask, function(batch), otherwise) if self.any(mask) else otherwise

    def select(
        self,
        mask: Array,
        if_true: Callable[[Any], T],
        if_false: Callable[[Any], T],
        tile: Any,
    ) -> T:
        if not transforms.is_mapped(mask):
            return super().select(mask, if_true, if_false, tile)
        return self.apply_where(~mask, if_false, tile, if_true(tile))

    def iterate(
        self,
        step: Callable[[Any, Progress], Progress],
        constants: Any,
        start: Progress,
        limit: int,
        leave: int = 0,
    ) -> tuple[Any, Array, Array]:
        if not transforms.in_vmap():
            return super().iterate(step, constants, start, limit, leave)
        # The calls share their shapes, so finished signals stay in the loop.
        progress, steps = start, self.zeros(start.done.shape, torch.int32)
        for _ in range(limit):
            heed_interrupt()
            if progress.answer is not None and not self.any(~progress.done):
                break
            progress, steps = self._advance(step, constants, progress, steps)
        return progress.answer, progress.done, steps

    def _tile_bytes(self) -> int:
        if self.device.type != "cuda":
            return super()._tile_bytes()
        cuda, device = torch.cuda, self.device
        free, total = cuda.mem_get_info(device)
        if cuda.get_allocator_backend() == "pluggable":
            return tile_bytes_within(free, hidden_pool=True)
        allowed = int(cuda.get_per_process_memory_fraction(device) * total)
        held = min(free + cuda.memory_reserved(device), allowed)
        return tile_bytes_within(held - cuda.memory_allocated(device))

    def _put_rows(self, a: Array, index: Array, rows: Array) -> Array:
        return self.assign(a, index, rows)

    # Derivatives

    def traces_closures(self) -> bool:
        return torch.is_grad_enabled() or transforms.in_forward_mode()

    def differentiating(self, tree: Any) -> bool:
        if torch.is_grad_enabled() and any(map(transforms.is_taped, leaves(tree))):
            return True
        return transforms.in_forward_mode() and any(map(transforms.may_have_tangent, leaves(tree)))

    def detach(self, tree: T) -> T:
        return tree_map(torch.Tensor.detach, tree)

    def no_grad(self) -> AbstractContextManager[None]:
        return transforms.no_derivatives()

    def jacobian(self, function: Callable[..., Array], columns: Sequence[Array]) -> Any:
        if not self.has_autodiff:
            return None
        directions = [
            [torch.ones_like(column) if j == k else None for j in range(len(columns))]
            for k, column in enumerate(columns)
        ]
        # Unless the caller's tape is involved, the results must not keep the one made here.
        taped = torch.is_grad_enabled() and (
            any(map(transforms.is_taped, columns)) or transforms.is_taped(function(*columns))
        )
        with torch.set_grad_enabled(taped):
            return [found for (found,) in rules.jvps(lambda c: [function(*c)], columns, directions)]

    def implicit(self, solution: T, step: Callable[[T, Any, Any], T], problem: Any) -> T:
        return rules.implicit(step, solution, problem)


def _converted(tree: Any, convert: Callable[[Any], Any]) -> Any:
    """The same records, with their arrays and their dtypes converted."""
    if isinstance(tree, Node):
        children, static = tree._flatten()
        return tree._unflatten(tuple(map(convert, static)), _converted(children, convert))
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), (_converted(part, convert) for part in tree))
    return convert(tree)


def _as_numpy(value: Any) -> Any:
    if isinstance(value, torch.dtype):
        return np.dtype(str(value).removeprefix("torch."))
    if not torch.is_tensor(value):
        return value
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)


def _as_torch(value: Any) -> Any:
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.generic)):
        return getattr(torch, np.dtype(value).name)
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value
