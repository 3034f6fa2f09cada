"""What all callers of the compiled kernels share. This file loads no Numba until it is asked."""

import functools
import importlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

import torch_afdm.arguments.check as check

_PLAIN = (Tensor, nn.Parameter)
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


@functools.cache
def is_disabled() -> bool:
    """Tell whether ``NUMBA_DISABLE_JIT`` is set."""
    return bool(importlib.import_module("numba").config.DISABLE_JIT)


def is_readable(tensor: Tensor) -> bool:
    """Tell whether a kernel may read a tensor's memory: no trace or derivative would miss that."""
    if not check.holds_values(tensor) or torch.jit.is_tracing() or is_in_torch_dispatch_mode():
        return False
    plain = type(tensor) in _PLAIN and tensor.is_cpu and tensor.numel() > 0
    return plain and torch._C._has_storage(tensor) and unpack_dual(tensor).tangent is None


def needs_gradient(*tensors: Tensor) -> bool:
    """Tell whether autograd records what is done to any of them."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def dense(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a tensor whose memory holds its values in C order: the same one, if it does."""
    lazy = tensor.is_conj() if dtype is torch.complex64 else tensor.is_neg()
    plain = tensor.dtype is dtype and type(tensor) in _PLAIN and tensor.is_cpu
    if plain and tensor.is_contiguous() and not lazy:
        return tensor
    return torch.from_numpy(tensor.to(dtype).numpy(force=True)).contiguous()


def in_threads(work: Callable[[Iterator[_Task]], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    """Call ``work`` in as many threads as torch has. Each draws tasks until none is left."""
    queue = iter(tasks)
    helpers = min(torch.get_num_threads(), len(tasks)) - 1
    if helpers < 1:
        return [work(queue)]
    # Threads that end with the call leave nothing behind for a fork to break.
    with ThreadPoolExecutor(helpers) as pool:
        futures = [pool.submit(work, queue) for _ in range(helpers)]
        return [work(queue), *(future.result() for future in futures)]
