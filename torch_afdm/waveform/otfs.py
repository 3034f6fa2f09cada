"""Orthogonal time frequency space modulation."""

import math

import torch
from torch import Tensor, nn

from torch_afdm.checks import check_blocks, check_integer
from torch_afdm.waveform.afdm import MAX_SUBCARRIERS
from torch_afdm.waveform.spectral import fft, ifft


class OTFS(nn.Module):
    """OTFS with rectangular pulses and one cyclic prefix, in the time and the band of one block.

    Symbol ``k * delay_bins + l`` lies at Doppler bin k and delay bin l. The samples are the unitary
    inverse DFT over k.

    Args:
        n: Symbols per block.
        doppler_bins: A divisor of n. None takes the grid that is nearest to a square.
    """

    _is_cyclic = True

    def __init__(self, n: int = 64, doppler_bins: int | None = None) -> None:
        super().__init__()
        self.n = n = check_integer("n", n, 2, MAX_SUBCARRIERS)
        if doppler_bins is None:
            doppler_bins = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
        if n % check_integer("doppler_bins", doppler_bins, 1, n):
            raise ValueError(f"doppler_bins is {doppler_bins}, which does not divide n={n}")
        self.doppler_bins, self.delay_bins = doppler_bins, n // doppler_bins

    def forward(self, x: Tensor) -> Tensor:
        """Return time-domain blocks ``[..., n]``, without a prefix, for symbols ``[..., n]``."""
        check_blocks("symbols", x, self.n)
        return ifft(x.unflatten(-1, (self.doppler_bins, self.delay_bins)).mT).mT.flatten(-2)

    def demodulate(self, s: Tensor) -> Tensor:
        """Return the symbols ``[..., n]`` of blocks ``[..., n]``."""
        check_blocks("signal", s, self.n)
        return fft(s.unflatten(-1, (self.doppler_bins, self.delay_bins)).mT).mT.flatten(-2)

    def add_prefix(self, s: Tensor, length: int) -> Tensor:
        """Put a cyclic prefix before blocks ``[..., n]``, giving ``[..., length + n]``."""
        check_blocks("signal", s, self.n)
        return torch.cat(
            [s[..., self.n - check_integer("prefix length", length, 0, self.n) :], s], -1
        )

    def extra_repr(self) -> str:
        return f"n={self.n}, doppler_bins={self.doppler_bins}"
