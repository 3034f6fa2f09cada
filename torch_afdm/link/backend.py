"""The choice between the link's compiled kernels and torch, which defines what they compute."""

import importlib
from types import ModuleType

import torch
from torch import Tensor

from torch_afdm.numerics.bridge import is_disabled, is_readable


def kernels_for(samples: Tensor, *others: Tensor) -> ModuleType | None:
    """Return the module ``compiled`` if it can take these tensors, and else None."""
    if samples.dtype is not torch.complex64 or not all(map(is_readable, (samples, *others))):
        return None
    # Numba is slow to import, so this is the first that is seen of it.
    return None if is_disabled() else importlib.import_module("torch_afdm.link.compiled")
