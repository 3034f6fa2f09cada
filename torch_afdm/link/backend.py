"""The choice between the link's compiled kernels and torch, which defines what they compute."""

import importlib
from types import ModuleType

import torch
from torch import Tensor

from torch_afdm.numerics.bridge import is_disabled, is_readable


def kernels_for(values: Tensor, *others: Tensor) -> ModuleType | None:
    """Return the module ``compiled`` if it can take these tensors, and else None."""
    is_single = values.dtype in (torch.complex64, torch.float32)
    if not is_single or not all(map(is_readable, (values, *others))):
        return None
    # Numba is slow to import, so this is the first that is seen of it.
    return None if is_disabled() else importlib.import_module("torch_afdm.link.compiled")
