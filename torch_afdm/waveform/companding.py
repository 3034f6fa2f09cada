"""Mu-law companding."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.numerics.devices import cast
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.base import Part, as_arguments, settings_of
from torch_afdm.parts.roles import Modulator
from .metrics import decibels, safe_ratio
from .modulators import modulator_of
from .pulses import roll_off_of
from .spectral import decimate, dot, oversample, power

# The amplitude V that mu refers to. A Gaussian sample of unit power passes it once in nine million.
_PEAK = 4.0
# The noise levels for which the expander is set up: the lowest in dB, their distance, their number.
_QUIETEST_DB, _STEP_DB, _LEVELS = -80.0, 0.5, 201
_TRIAL_SHAPE = 64, 128


class MuLawCompanding(Part):
    """A transmitter that compresses each sample's amplitude, and brings its receiver an expander.

    An amplitude r becomes ``k ln(1 + mu r / V)``, with V = 4 for symbols of unit nominal power, and
    with the k that keeps the mean power of Gaussian samples. The method is that of Wang, Tjhung and
    Ng, "Reduction of peak-to-average power ratio of OFDM system using a companding technique",
    IEEE Trans. Broadcasting 45(3), 1999. V is fixed, so there is no side information.

    Args:
        afdm: The modulator, which also undoes the expanded block.
        mu: The strength of the compression, without unit.
        oversampling: The rate at which it compresses and expands, over the sample rate. At 1 the
            expander undoes it exactly. Above, it also lowers the peaks between the samples, but
            what leaves the band is dropped, and that leaves an error.
    """

    def __init__(self, afdm: Modulator, mu: float = 4.0, oversampling: int = 1) -> None:
        super().__init__()
        self.modulator = modulator_of(afdm)
        self.mu = check.number("mu", check.positive("mu", mu), 1e-3, 1e4)
        self.oversampling = check.integer("oversampling", oversampling, 1, 64)

    def forward(self, x: Tensor) -> Tensor:
        """Return blocks ``[..., n]`` for symbols ``[..., n]``."""
        return self._law.compressed(self.modulator(x))

    def restore_symbols(self, symbols: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """Expand equalized blocks; the arguments and results are as :class:`Transmitter` says.

        An expander amplifies noise. So each block gets the best unbiased mix of its expanded
        samples and its plain ones, for its noise level. In weak noise that is the expander.
        """
        level_db = decibels(noise_var.detach().mean(-1).clamp(min=1e-30))
        rows = ((level_db - _QUIETEST_DB) / _STEP_DB).round().clamp(0, _LEVELS - 1).long()
        table = cast(torch.from_numpy(_mixes(self._law)), noise_var)
        plain, expanded, noise_gain, rest = table[rows].split(1, -1)
        s = self.modulator(symbols)
        s = plain * s + expanded * self._law.expanded(s)
        return self.modulator.demodulate(s), noise_gain * noise_var + rest

    def settings(self) -> dict[str, object]:
        return settings_of(self, "mu", "oversampling")

    def extra_repr(self) -> str:
        return as_arguments(MuLawCompanding.settings(self))

    @property
    def _law(self) -> "_Law":
        return _Law(self.mu, self.oversampling, roll_off_of(self.modulator))


class _Law(NamedTuple):
    """Both directions, for blocks at the sample rate."""

    mu: float
    oversampling: int
    roll_off: float

    def compressed(self, s: Tensor) -> Tensor:
        fine, slope = oversample(s, self.oversampling, self.roll_off), self.mu / _PEAK
        gain = safe_ratio((slope * fine.abs()).log1p(), fine.abs(), slope) * _scale(self.mu)
        return decimate(fine * gain, self.oversampling, self.roll_off)

    def expanded(self, s: Tensor) -> Tensor:
        """What noise has taken beyond V is limited to that."""
        fine, slope = oversample(s, self.oversampling, self.roll_off), self.mu / _PEAK
        exponent = (fine.abs() / _scale(self.mu)).clamp(max=math.log1p(self.mu))
        gain = safe_ratio(exponent.expm1(), fine.abs(), 1 / _scale(self.mu)) / slope
        return decimate(fine * gain, self.oversampling, self.roll_off)


@functools.lru_cache(64)
def _scale(mu: float) -> float:
    """Return k. The power of a Gaussian sample is exponential, so these are its quantiles."""
    powers = -np.log((np.arange(2**16) + 0.5) / 2**16)
    return float(np.mean(np.log1p(mu / _PEAK * np.sqrt(powers)) ** 2) ** -0.5)


@functools.lru_cache(16)
def _mixes(law: _Law) -> NDArray:
    """Return a row for each noise level, fitted on Gaussian samples.

    It has the weights of the plain and the expanded samples, the power gain for the noise, and the
    power of the error that is not proportional to the noise.
    """
    shape, generator = (2, *_TRIAL_SHAPE), stream("expander")
    draws = torch.randn(shape, dtype=torch.complex128, generator=generator, device="cpu")
    s, unit = draws.flatten(1)
    unit = unit - s * (s.conj() @ unit / dot(s, s))  # In strong noise, chance would bias the fit.
    sent, rows = law.compressed(s.view(_TRIAL_SHAPE)).flatten(), []
    for level in range(_LEVELS):
        variance = 10 ** ((_QUIETEST_DB + _STEP_DB * level) / 10)
        noise = unit * math.sqrt(variance)
        received = sent + noise
        both = torch.stack([received, law.expanded(received.view(_TRIAL_SHAPE)).flatten()])
        # These weights give the least error at a gain of 1.
        overlaps = dot(both, s).flatten()
        weights = torch.linalg.solve((both @ both.mH).real, overlaps)
        weights = weights * dot(s, s) / (weights @ overlaps)
        error = weights.to(s) @ both - s
        gain = dot(noise, error) / dot(noise, noise)
        rest = power(error - gain * noise).mean(0, keepdim=True)
        rows.append(torch.cat([weights, gain.square(), rest]))
    return torch.stack(rows).numpy()
