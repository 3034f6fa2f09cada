"""Orthogonal time frequency space modulation."""

import math

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.parts.base import Part, as_arguments, settings_of
from .afdm import MAX_SUBCARRIERS
from .pulses import Pulsed, checked_roll_off, pulse_settings
from .spectral import fft, ifft


class OTFS(Pulsed, Part):
    """OTFS with one cyclic prefix and no windows, in the time and the band of one block.

    Symbol ``k * delay_bins + l`` lies at Doppler bin k and delay bin l. The samples are the unitary
    inverse DFT over k.

    Args:
        n: Symbols per block.
        doppler_bins: A divisor of n. None takes the grid that is nearest to a square.
        roll_off: That of the samples' pulse, as for :class:`AFDM`.
    """

    is_cyclic = True

    def __init__(
        self, n: int = 64, doppler_bins: int | None = None, *, roll_off: float = 0.0
    ) -> None:
        super().__init__()
        self.n = n = check.integer("n", n, 2, MAX_SUBCARRIERS)
        if doppler_bins is None:
            doppler_bins = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
        if n % check.integer("doppler_bins", doppler_bins, 1, n):
            raise SettingError(f"`doppler_bins` is {doppler_bins}, which does not divide n={n}")
        self.doppler_bins, self.delay_bins = doppler_bins, n // doppler_bins
        self._roll_off = checked_roll_off(roll_off)

    def forward(self, x: Tensor) -> Tensor:
        """Return time-domain blocks ``[..., n]``, without a prefix, for symbols ``[..., n]``."""
        check.blocks("symbols", x, self.n)
        return ifft(x.unflatten(-1, (self.doppler_bins, self.delay_bins)).mT).mT.flatten(-2)

    def demodulate(self, s: Tensor) -> Tensor:
        """Return the symbols ``[..., n]`` of blocks ``[..., n]``."""
        check.blocks("signal", s, self.n)
        return fft(s.unflatten(-1, (self.doppler_bins, self.delay_bins)).mT).mT.flatten(-2)

    def add_prefix(self, s: Tensor, length: int) -> Tensor:
        """Put a cyclic prefix before blocks ``[..., n]``, giving ``[..., length + n]``."""
        check.blocks("signal", s, self.n)
        start = self.n - check.integer("prefix length", length, 0, self.n)
        return torch.cat([s[..., start:], s], -1)

    def settings(self) -> dict[str, object]:
        return settings_of(self, "n", "doppler_bins", "delay_bins") | pulse_settings(self)

    def extra_repr(self) -> str:
        return as_arguments(settings_of(self, "n", "doppler_bins") | pulse_settings(self))
