"""How work is laid out for a device: the size of its chunks, and copies that do not wait for it."""

import torch
from torch import Tensor

# An accelerator takes this many times the work that fits a CPU's cache, which is 1 to 2 GB.
_ACCELERATOR_FACTOR = 128


def chunk_size(device: torch.device, entries: int, cached: int) -> int:
    """Return how many items to work on at once. No result may depend on it.

    A CPU is fastest if the work stays in its cache. An accelerator pays for each operation that it
    is sent, so it takes as much as its memory surely holds.

    Args:
        device: Where the work runs.
        entries: The size of one item.
        cached: How many such entries the work can keep in a CPU's cache.
    """
    budget = cached if device.type == "cpu" else cached * _ACCELERATOR_FACTOR
    return max(1, budget // entries)


def to_device(values: Tensor, like: Tensor) -> Tensor:
    """Return values on the device of ``like``. A plain copy to a GPU would wait for its queue."""
    return values.to(like.device, non_blocking=not like.is_cpu)


def cast(values: Tensor, like: Tensor) -> Tensor:
    """Return values as :func:`to_device` does, and in the dtype of ``like``."""
    return values.to(like, non_blocking=not like.is_cpu)
