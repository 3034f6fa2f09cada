"""The sidelobe level of a train, whose blocks a radar adds coherently."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torch_afdm.numerics.devices import cast
from torch_afdm.numerics.series import Band, centred, turns
from torch_afdm.waveform.metrics import safe_ratio
from torch_afdm.waveform.spectral import fft, ifft, power
from .base import Origin, Term, TermKernel

# The series may err by so many rounding units of the sidelobes that a train has without a design.
_ROUNDING = 100
# The kernel only takes steps, so its series may err by more. That is a floor of about 1e-8 under J.
_KERNEL_TOLERANCE = 5e-4


class TrainZone(NamedTuple):
    """A train's timing, and the extent of its zone."""

    n: int
    blocks: int
    prefix: int
    last_lag: int
    band: Band

    @property
    def period(self) -> float:
        """That of the blocks, in units of n samples."""
        return 1 + self.prefix / self.n

    @property
    def cells(self) -> float:
        """The number of Doppler resolutions that the zone covers."""
        return 1 + self.band.width * self.blocks * self.period


class TrainSidelobes(Term):
    """The weighted sidelobe level of a train's ambiguity function, over a whole band of shifts.

    It takes trains ``[..., blocks, n]``, and gives each block the value of its train. That is the
    mean over the band, times the number of cells in it. For random symbols it is therefore the
    zone's share of the whole map, as :class:`Sidelobes` is for one block.
    """

    name = "sidelobes"
    needs_unit_power = False

    def __init__(self, zone: TrainZone, lag_weights: Tensor | None) -> None:
        self.zone, self.lag_weights = zone, lag_weights

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        return self._correlate(s, origin)[0]

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        value, weighted, shares, phases, joining, still, moving = self._correlate(s, origin)
        lags = (joining.mH @ weighted).unflatten(-2, moving.shape[-3:-1])
        pulled = fft(pad(lags, (1, 0)), s.shape[-1])
        of_echoes = (phases.conj() * ifft(pulled * still)).sum(-2)
        gradient = of_echoes + ifft((pulled.conj() * moving).sum(-2))
        # Each block's scale weighs the value of the whole train.
        total = scale.expand(*s.shape[:-1], 1).sum(-2, keepdim=True)
        return value, gradient * (2 * total * shares)

    def kernel(self) -> TermKernel | None:
        zone, weights = self.zone, tuple(self._weights().tolist())
        settings = zone.blocks, zone.period, zone.band, _KERNEL_TOLERANCE, weights
        return TermKernel("torch_afdm.kernels.terms.train", 1, settings)

    def _weights(self) -> Tensor:
        zone = self.zone
        weights = torch.ones(zone.n - 1) if self.lag_weights is None else self.lag_weights
        return weights[: zone.last_lag].double() * zone.cells

    def _correlate(self, s: Tensor, origin: Origin) -> tuple[Tensor, ...]:
        """Return the value, the weighted cells ``[..., shifts, lags]``, and what led to them."""
        phases, joining = (cast(torch.from_numpy(t), s) for t in _tables(self.zone, s.dtype))
        shares = _energy_shares(origin) / math.sqrt(s.shape[-1])
        still, moving = fft(s).unsqueeze(-2), fft(phases * s.unsqueeze(-2))
        lags = ifft(moving * still.conj())[..., 1 : self.zone.last_lag + 1]
        cells = joining @ (lags * shares.unsqueeze(-1)).flatten(-3, -2)
        weights = cast(self._weights(), s.real)
        value = (weights * power(cells)).sum((-2, -1)).unsqueeze(-1).expand(s.shape[:-1])
        return value, weights * cells, shares, phases, joining, still, moving


def _energy_shares(origin: Origin) -> Tensor:
    """Return each block's share ``[..., blocks, 1]`` of its train's energy."""
    amplitudes = origin.rms * (power(origin.signal.detach()).sum(-1, keepdim=True) > 0)
    peak = amplitudes.detach().amax(-2, keepdim=True)
    energies = safe_ratio(amplitudes, peak, 0.0).square()
    return safe_ratio(energies, energies.sum(-2, keepdim=True), 0.0)


@functools.lru_cache(8)
def _tables(zone: TrainZone, dtype: torch.dtype) -> tuple[NDArray, NDArray]:
    """Return the phases ``[nodes, n]`` at which each block is correlated, and their weights.

    Those are ``[shifts, blocks * nodes]``, and give cells whose powers add up to the band's mean.
    Unlike tensors, arrays belong to no grad mode and to no trace.
    """
    band, tolerance = zone.band, _ROUNDING * torch.finfo(dtype).eps
    nodes = band.nodes(1.0, tolerance)
    shifts, weights = band.quadrature(zone.blocks * zone.period, tolerance / _ROUNDING)
    joining = band.joining(len(nodes), centred(zone.blocks, zone.period), shifts)
    joining = joining.reshape(len(shifts), -1) * np.sqrt(weights)[:, None]
    return turns(nodes, centred(zone.n, 1 / zone.n)), joining
