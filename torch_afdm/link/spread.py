"""How a transmitter spreads its symbols about their points, as the receivers model that.

A few quantiles stand for all rotations. Five serve well within the safe angle. Near it and beyond,
a symbol between two of its own quantiles can lie closer to one of another point, and the LLRs
would be ever surer of that error as the noise falls. There the model takes 25 quantiles, and counts
what still lies between them as noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.waveform.alphabets import safe_angles
from torch_afdm.waveform.spectral import phasor, power

_FEW_ANGLES, _MANY_ANGLES = 5, 25
# Of the safe angle, the share up to which few angles mistake no symbol without noise.
_MARGIN = 0.95
# The factor on the gaps' variance with which the LLRs stay calibrated without any noise.
_WIDENING = 1.5


class Spread(NamedTuple):
    """How symbols leave a transmitter: each is rotated by one of some angles, plus an error."""

    angles: Tensor  # [..., angles], equally likely, in radians
    variance: Tensor  # [..., 1]

    @property
    def total(self) -> Tensor:
        """The power of both errors together, ``[..., 1]``, for small angles."""
        return self.variance + self.angles.square().mean(-1, keepdim=True)

    @property
    def is_unsafe(self) -> bool:
        """Whether the rotations come near the safe angle or pass it, and so have many angles."""
        return self.angles.shape[-1] == _MANY_ANGLES

    def split(self) -> list[tuple[Tensor, "Spread"]]:
        """Group the blocks of a spread ``[blocks, ...]`` into those with few angles and many.

        Return the indices of each group's blocks, and their spread.
        """
        every = torch.arange(len(self.angles), device=self.angles.device)
        if not self.is_unsafe:
            return [(every, self)]
        runs = self.angles.unflatten(-1, (_FEW_ANGLES, -1))
        few = (runs == runs[..., :1]).flatten(-2).all(-1)
        groups = [(every[few], runs[..., 0]), (every[~few], self.angles)]
        return [
            (rows, Spread(angles[rows], self.variance[rows]))
            for rows, angles in groups
            if len(rows)
        ]


def spread_of(x: Tensor, theta: Tensor | None, y: Tensor, points: Tensor) -> Spread:
    """Return how the symbols x ``[..., m]`` became y, which is already divided by its gain."""
    if theta is None:
        return Spread(torch.zeros_like(x.real[..., :1]), power(y - x).mean(-1, keepdim=True))
    # A design for an amplifier rotates against its distortion, so less than theta is left.
    rotated = x * phasor(theta)
    undone = ((rotated.conj() * y).imag * theta).sum(-1, keepdim=True)
    left = theta * (1 + undone / ((power(x) * theta.square()).sum(-1, keepdim=True) + 1e-6))
    error = power(y - x * phasor(left)).mean(-1, keepdim=True)
    ordered = left.sort(-1).values
    few = _quantiles(ordered, _FEW_ANGLES)
    unsafe = can_mistake(theta, few, points)
    if check.holds_values(unsafe) and not unsafe.any():
        return Spread(few, error)
    many = _quantiles(ordered, _MANY_ANGLES)
    angles = torch.where(unsafe, many, few.repeat_interleave(_MANY_ANGLES // _FEW_ANGLES, -1))
    return Spread(angles, error + unsafe * gap_variance(left, many))


def can_mistake(theta: Tensor, angles: Tensor, points: Tensor) -> Tensor:
    """Tell whether some angles, in place of rotations ``[..., m]``, can take a point for another.

    The answer is bool ``[..., 1]``. Angles that lean to one side move the decision boundaries.
    """
    lean = (angles.amin(-1, keepdim=True) + angles.amax(-1, keepdim=True)).abs() / 2
    reach = theta.abs().amax(-1, keepdim=True) + lean
    return reach > _MARGIN * safe_angles(points.detach()).min()


def gap_variance(theta: Tensor, angles: Tensor) -> Tensor:
    """Return the variance ``[..., 1]`` that covers how far rotations lie from their nearest angle.

    It rests on the fourth moment. The second would understate the gaps, since many rotations sit
    at their bounds, exactly on an angle.
    """
    gaps = (theta.unsqueeze(-1) - angles.unsqueeze(-2)).detach().square().amin(-1)
    return _WIDENING * gaps.square().mean(-1, keepdim=True).sqrt()


def _quantiles(ordered: Tensor, count: int) -> Tensor:
    """Return the middles of so many equal shares of sorted values ``[..., m]``."""
    shares = (torch.arange(count, dtype=ordered.dtype, device=ordered.device) + 0.5) / count
    return ordered.index_select(-1, (shares * ordered.shape[-1]).long())
