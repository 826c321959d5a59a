"""What the transforms of `torch.func` and forward mode are doing to a tensor.

Each transform wraps a tensor once, and a wrapper hides what those inside it track. PyTorch has no
public way to look, so every use of its private names is here.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch._C import _functorch as functorch
from torch.autograd import forward_ad

from .library import Array


def in_a_transform() -> bool:
    return bool(torch._C._are_functorch_transforms_active())


def in_vmap() -> bool:
    return in_a_transform() and _depth(functorch.TransformType.Vmap) > 0


def in_forward_mode() -> bool:
    return bool(forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled())


def in_nested_forward_mode() -> bool:
    return in_a_transform() and _depth(functorch.TransformType.Jvp) > 1


def _depth(kind: object) -> int:
    return sum(level.key() == kind for level in functorch.get_interpreter_stack())


@contextmanager
def no_derivatives() -> Iterator[None]:
    """`torch.no_grad` alone leaves forward mode on."""
    with torch.no_grad(), forward_ad._set_fwd_grad_enabled(False):
        yield


def _layers(a: Array) -> list[Array]:
    """`a`, and each tensor that it wraps."""
    layers = [a]
    while functorch.is_functorch_wrapped_tensor(layers[-1]):
        layers.append(functorch.get_unwrapped(layers[-1]))
    return layers


def unwrapped(a: Array) -> Array:
    """The plain tensor, with the values of all the calls of a `vmap` in some order."""
    return _layers(a)[-1]


def is_mapped(a: Array) -> bool:
    """Whether `a` differs between the calls of a `vmap`."""
    return in_a_transform() and any(map(functorch.is_batchedtensor, _layers(a)))


def mapped_like(a: Array, others: Sequence[Array]) -> Array:
    """A copy of `a` for each call of any `vmap` that maps one of the `others`."""
    zeros = [other.new_zeros((), dtype=a.dtype) for other in others if is_mapped(other)]
    return a + sum(zeros[1:], zeros[0]) if zeros else a.clone()


def is_taped(a: Array) -> bool:
    """Whether reverse mode tracks `a`."""
    if not in_a_transform():
        return bool(a.requires_grad)
    return any(layer.requires_grad for layer in _layers(a))


def may_have_tangent(a: Array) -> bool:
    """Whether forward mode may track `a`. Only the innermost transform could tell for sure."""
    return in_a_transform() or forward_ad.unpack_dual(a).tangent is not None
