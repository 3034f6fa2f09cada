"""Standard errors by the jackknife, over groups of blocks."""

import torch
from torch import Tensor

_GROUPS = 16


def left_out(values: Tensor) -> Tensor:
    """Return the sum over the blocks ``[..., blocks]``, and then without each group of them."""
    groups = values.tensor_split(min(_GROUPS, values.shape[-1]), -1)
    sums = torch.stack([group.sum(-1) for group in groups], -1)
    return torch.cat([sums.sum(-1, keepdim=True), sums.sum(-1, keepdim=True) - sums], -1)


def standard_error(estimates: Tensor) -> Tensor:
    """Return the jackknife's, for estimates ``[..., 1 + groups]`` from :func:`left_out`."""
    return (estimates[..., 1:].var(-1, correction=0) * (estimates.shape[-1] - 2)).sqrt()
