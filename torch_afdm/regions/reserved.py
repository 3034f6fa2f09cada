"""Reserved subcarriers, which a design fills freely, beside any offsets on the data."""

from typing import Self

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.numerics.devices import to_device
from torch_afdm.waveform.spectral import dot
from .base import FeasibleSet
from .offsets import Cap, Offsets

# The bound of a reserved subcarrier. The sign marks it, and the size is the limit on their RMS.
RESERVED = -1.0
_TINY = 1e-20


class CapAndBall(FeasibleSet):
    """Offsets on the data within a :class:`Cap`, and reserved values within a ball."""

    def __init__(self, symbols: Tensor, bounds: Tensor | None) -> None:
        bounds = symbols.real.new_zeros(1) if bounds is None else bounds
        self._bounds, self._cap = bounds, Cap(symbols, bounds.detach().clamp(min=0))
        self._reserved = (bounds < 0).to(bounds.dtype)
        self._most_energy = (self._reserved * bounds.square()).sum(-1, keepdim=True)
        # A step goes as the square of its scale. With these it takes about the same share of the
        # ball's radius and of the cap's, and without any reserved the scale is the cap's own.
        on_data = self._cap.step_scale
        scale = (self._reserved + on_data).mean(-1, keepdim=True)
        super().__init__(symbols, (scale * (self._reserved + on_data)).sqrt())

    def apply(self, theta: Tensor) -> Tensor:
        return self.symbols + theta

    def pull_back(self, perturbed: Tensor, gradient: Tensor) -> Tensor:
        return self._cap.pull_back(perturbed, gradient)

    def project(self, theta: Tensor) -> Tensor:
        values = theta * self._reserved
        most = self._most_energy.clamp(min=_TINY)
        return self._cap.project(theta) + values * (most / dot(values, values).maximum(most)).sqrt()

    def select(self, blocks: Tensor | slice) -> Self:
        return type(self)(self.symbols[blocks], self._bounds[blocks])


class Reserved(Offsets):
    """Offsets that also fill the subcarriers whose bound is ``RESERVED``. That adds energy."""

    name = "reserved"
    feasible_set = CapAndBall
    kernel = "torch_afdm.kernels.regions.reserved"
    keeps_energy = False

    def check_symbols(self, x: Tensor) -> None:
        check.require(
            (x == 0) | (self.bounds(x) >= 0),
            "`symbols` must be zero on the `reserved` subcarriers, as Frame.fill leaves them",
        )

    def clear(self, x: Tensor) -> Tensor:
        return x * to_device((self.bounds() >= 0).reshape(-1, self.n)[0], x)

    def from_shares(self, x: Tensor, shares: Tensor) -> Tensor:
        """A reserved subcarrier has no symbol to turn with, so its shares are I and Q."""
        along, across = (self.bounds(x).abs().unsqueeze(-2) * shares).unbind(-2)
        return self.project((x + (self.bounds(x) < 0)) * torch.complex(along, across), x)

    @classmethod
    def about(cls, symbols: Tensor, bounds: Tensor | None, rms: Tensor) -> FeasibleSet:
        """The limit on the reserved values is not relative to the block."""
        return CapAndBall(
            symbols, bounds if bounds is None else bounds.where(bounds >= 0, bounds / rms)
        )

    @staticmethod
    def at_equal_energy(x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Blocks count as they are sent."""
        return theta, torch.ones_like(x.real[..., :1])
