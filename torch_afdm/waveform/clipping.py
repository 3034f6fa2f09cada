"""Repeated clipping and filtering."""

import math

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.numerics.devices import chunk_size
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.base import Part, as_arguments, settings_of
from torch_afdm.parts.roles import Modulator
from .metrics import safe_ratio
from .modulators import modulator_of
from .pulses import roll_off_of
from .spectral import decimate, ifft, oversample, phasor, power

_TRIAL_SYMBOLS = 2**15
_CACHED_SAMPLES = 2**17


class ClipAndFilter(Part):
    """A transmitter that limits the oversampled block's amplitude, and drops what leaves the band.

    Args:
        afdm: The modulator, which also undoes the block. The filter is matched to its pulse.
        level_db: The limit, over the mean power of the block's symbols.
        passes: How often to clip and to filter. After each, a fixed gain restores the power that
            it takes from noise on average.
        oversampling: The rate at which it clips, over the sample rate.
    """

    def __init__(
        self, afdm: Modulator, level_db: float = 4.0, passes: int = 8, oversampling: int = 4
    ) -> None:
        super().__init__()
        self.modulator = modulator_of(afdm)
        self.level_db = check.number("level_db", level_db, -30, 100)
        self.passes = check.integer("passes", passes, 1, 1000)
        self.oversampling = check.integer("oversampling", oversampling, 1, 64)
        n, roll_off = self.modulator.n, roll_off_of(self.modulator)
        turns = torch.rand(1 + _TRIAL_SYMBOLS // n, n, generator=stream("clipping"), device="cpu")
        trial = ifft(phasor(2 * math.pi * turns))
        self._gains: list[float] = []
        for _ in range(passes):
            trial = clipped(
                trial, trial.real.new_ones(1), self.level_db, self.oversampling, roll_off
            )
            self._gains.append(float(power(trial).mean().rsqrt()))
            trial = trial * self._gains[-1]

    def forward(self, x: Tensor) -> Tensor:
        """Return blocks ``[..., n]``, each at the mean power of its symbols ``[..., n]``."""
        s, n = self.modulator(x), self.modulator.n
        mean = power(x).mean(-1, keepdim=True)
        size = chunk_size(s.device, n * self.oversampling, _CACHED_SAMPLES)
        chunks = s.reshape(-1, n).split(size), mean.reshape(-1, 1).split(size)
        return torch.cat([*map(self._clip, *chunks)]).reshape(s.shape)

    def settings(self) -> dict[str, object]:
        return settings_of(self, "level_db", "passes", "oversampling")

    def extra_repr(self) -> str:
        return as_arguments(ClipAndFilter.settings(self))

    def _clip(self, s: Tensor, mean: Tensor) -> Tensor:
        roll_off = roll_off_of(self.modulator)
        for gain in self._gains:
            s = gain * clipped(s, mean, self.level_db, self.oversampling, roll_off)
        return at_power(s, mean)


def clipped(s: Tensor, mean: Tensor, level_db: float, oversampling: int, roll_off: float) -> Tensor:
    """Return blocks clipped at a level over the power ``mean [..., 1]``, in their band."""
    fine = oversample(s, oversampling, roll_off)
    gain = clipping_gain(fine, mean * 10 ** (level_db / 10))
    return decimate(fine * gain, oversampling, roll_off)


def clipping_gain(samples: Tensor, limit: Tensor) -> Tensor:
    """Return the gain that holds each of the samples ``[..., m]`` to a power ``[..., 1]``."""
    limit = torch.where(limit == 0, 1.0, limit)  # A silent block stays so.
    return (limit / power(samples).maximum(limit)).sqrt()


def at_power(s: Tensor, mean: Tensor) -> Tensor:
    """Return blocks ``[..., n]`` scaled to a mean power ``[..., 1]``."""
    return s * safe_ratio(mean, power(s).mean(-1, keepdim=True), 1.0).sqrt()
