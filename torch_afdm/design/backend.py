"""The choice between the compiled kernels and torch."""

import functools
import importlib
from types import ModuleType

import torch
from torch import Tensor

BACKENDS = ("auto", "torch", "numba")
KERNEL_TERMS = ("papr", "sidelobes")


def uses_kernel(backend: str, x: Tensor, obstacle: str | None) -> bool:
    """Tell whether the kernel runs. ``obstacle`` is the caller's own reason why it cannot."""
    if backend == "torch":
        return False
    obstacle = obstacle or _obstacle(x)
    if obstacle and backend == "numba":
        raise ValueError(f"backend='numba' cannot run, since {obstacle}; use backend='auto'")
    return not obstacle


@functools.cache
def kernels() -> ModuleType:
    """Return ``design.compiled``, which is loaded on first use because Numba is slow to import."""
    return importlib.import_module("torch_afdm.design.compiled")


def _obstacle(x: Tensor) -> str | None:
    if x.dtype != torch.complex64:
        return f"the symbols are {x.dtype}, not complex64"
    if not x.is_cpu:
        return f"the symbols are on {x.device}, not on the CPU"
    n = x.shape[-1]
    if n & (n - 1):
        return f"n={n} is not a power of two"
    return "NUMBA_DISABLE_JIT is set" if _is_disabled() else None


@functools.cache
def _is_disabled() -> bool:
    return bool(importlib.import_module("numba").config.DISABLE_JIT)
