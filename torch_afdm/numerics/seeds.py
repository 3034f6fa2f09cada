"""Independent random streams, each named by what it is for."""

import hashlib
from contextlib import AbstractContextManager

import torch


def stream(purpose: str, *numbers: int) -> torch.Generator:
    """Return the generator for a purpose, a seed and any indices.

    Training, validation and each harness have their own purposes, so that equal seeds never make
    them share blocks.
    """
    name = " ".join([purpose, *map(str, numbers)])
    digest = hashlib.sha256(name.encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7], "big"))


def kept_generators() -> AbstractContextManager[None]:
    """Put back, after the block, the states of the global generators that a seed sets.

    Beside an old driver, GPUs are counted that cannot be started.
    """
    return torch.random.fork_rng(range(torch.cuda.device_count() * torch.cuda.is_available()))
