"""Keeps the caller's settings from lowering the precision of PyTorch's products."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from .library import Array

# The library whose setting governs a device's products. MPS has no such setting.
_PRODUCTS = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}
_PRODUCTS["xpu"] = _PRODUCTS["cpu"]
DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def no_autocast(device: Any) -> AbstractContextManager[Any]:
    """Autocast belongs to a thread, so this disturbs no other."""
    kind = torch.device(device).type
    casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casting else nullcontext()


def product(a: Array, b: Array) -> Array:
    """`a @ b` for tensors of one dtype, with all the digits of that dtype.

    The setting that allows TF32 or bfloat16 belongs to the process, and other threads rely on it.
    So it is left alone, and the product is taken in double precision, which it does not affect.
    """
    library = _PRODUCTS.get(a.device.type)
    if a.dtype in DOUBLE and library and library.matmul.fp32_precision not in ("none", "ieee"):
        return (a.to(DOUBLE[a.dtype]) @ b.to(DOUBLE[a.dtype])).to(a.dtype)
    with no_autocast(a.device):
        return a @ b
