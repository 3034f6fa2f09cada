"""A signal's channel and its two neighbours, between which the ACLR is measured."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from .metrics import decibels, safe_ratio
from .pulses import passband
from .spectral import power

# Pulses that overlap by less leak below -60 dB, so an occupancy may be rounded up by so much.
_ROUNDING = 0.005


class ChannelPlan(NamedTuple):
    """Three channels, each measured through the signal's own matched filter, as in 3GPP's tests."""

    n: int
    rate: int  # of the samples that are measured, over the block's
    roll_off: float
    occupancy: float  # the block's sample rate over the spacing of the channels

    @classmethod
    def of(cls, n: int, rate: int, roll_off: float, occupancy: float | None = None) -> Self:
        """Return the plan. Without an occupancy, the pulses of neighbouring channels touch."""
        touching = 1 / (1 + roll_off)
        if occupancy is None:
            return cls(n, rate, roll_off, touching)
        occupancy = check.number("occupancy", check.positive("occupancy", occupancy), 0, 1)
        if occupancy > touching + _ROUNDING:
            warn(
                f"at an `occupancy` of {occupancy:g}, pulses with a `roll_off` of {roll_off:g} "
                f"overlap, and leak without any amplifier: they touch at {touching:.3g}"
            )
        return cls(n, rate, roll_off, occupancy)

    @property
    def least_rate(self) -> int:
        """Below this oversampling, an adjacent channel would fold back onto the signal's own."""
        return max(3, math.ceil(1 / self.occupancy + 1 + self.roll_off - 1e-9))

    def checked(self) -> Self:
        """Return the plan, if its rate shows the adjacent channels."""
        if self.rate < self.least_rate:
            raise SettingError(
                f"at an `occupancy` of {self.occupancy:.3g}, the adjacent channels need an "
                f"`oversampling` of {self.least_rate} or more, but it is {self.rate}"
            )
        return self

    def filters(self, size: int, device: torch.device | str) -> Tensor:
        """Return the power gains ``[3, size]`` of its own channel, the one below and above."""
        centres = 0.0, -1 / self.occupancy, 1 / self.occupancy
        return torch.stack(
            [passband(size, self.n, self.rate, self.roll_off, device, c) for c in centres]
        )

    def powers(self, spectrum: Tensor) -> Tensor:
        """Return the energy in those channels, float64 ``[3, ...]``, of a DFT ``[..., size]``."""
        filters = self.filters(spectrum.shape[-1], spectrum.device)
        return (power(spectrum).double() @ filters.T).movedim(-1, 0)


def aclr_of(powers: Tensor) -> Tensor:
    """Return the ACLR in dB for :meth:`ChannelPlan.powers`, or for their sums."""
    return decibels(safe_ratio(powers[0], powers[1:].amax(0), math.inf))
