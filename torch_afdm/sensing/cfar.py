"""Cell-averaging constant-false-alarm-rate detection."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_afdm.checks import (
    check_choice,
    check_finite,
    check_fraction,
    check_integer,
    check_tensor,
    holds_values,
)


def ca_cfar(
    cells: Tensor, pfa: float = 1e-6, training: int = 8, guard: int = 2, edge: str = "wrap"
) -> Tensor:
    """Return which cells exceed ``pfa^(-1/N) - 1`` times the sum of their N training cells.

    That meets ``pfa`` exactly in white Gaussian noise.

    Args:
        cells: Linear powers, real ``[..., cells]``.
        pfa: Nominal false-alarm probability per cell.
        training: Training cells on each side.
        guard: Cells left out on each side, next to the one under test.
        edge: ``"wrap"`` continues the window at the other end, as suits a periodic filter.
            ``"truncate"`` uses the cells that exist, and raises the threshold to keep ``pfa``.

    Example:
        >>> cells = torch.ones(32).index_fill(0, torch.tensor([5]), 100)
        >>> ca_cfar(cells).nonzero()
        tensor([[5]])
    """
    check_tensor("cells", cells)
    if not (cells.is_floating_point() and cells.ndim):
        raise TypeError("cells must be a real tensor of powers, such as output.abs().square()")
    check_finite("cells", cells)
    if holds_values(cells) and (cells < 0).any():
        raise ValueError("cells must be linear powers, but one is negative")
    check_fraction("pfa", pfa)
    reach = check_integer("training", training, 1) + check_integer("guard", guard, 0)
    check_choice("edge", edge, ("wrap", "truncate"))
    length = cells.shape[-1]
    if 2 * reach + 1 > length:
        raise ValueError(
            f"training and guard make a window of {2 * reach + 1} cells, but there are {length}"
        )

    def window_sum(values: Tensor) -> Tensor:
        if edge == "wrap":
            values = torch.cat([values[..., -reach:], values, values[..., :reach]], -1)
        else:
            values = pad(values, (reach, reach))
        sides = values.unfold(-1, training, 1).sum(-1)
        return sides[..., :length] + sides[..., -length:]

    factor = torch.expm1(-math.log(pfa) / window_sum(cells.new_ones(length)))
    return cells > factor * window_sum(cells)
