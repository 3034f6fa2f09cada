"""The ideal predistorter for Rapp's model, in closed form."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_afdm.kernels.amplifiers import LIMITER_SMOOTHNESS
from torch_afdm.parts.base import Part
from torch_afdm.waveform.spectral import phasor
from .rapp import RappPA, level_of, phase_shift

# Saturation itself would take an infinite drive. The output's amplitude, over that of saturation
# and to the power 2p, stops at this share. For p = 2 the drive is then 12 dB over saturation.
_CEILING = 256 / 257


class RappInverse(Part):
    """Undoes both curves of an amplifier, so that the two together are a soft limiter."""

    def __init__(self, pa: RappPA) -> None:
        super().__init__()
        self.pa = pa

    def forward(self, s: Tensor) -> Tensor:
        """Predistort complex samples of any shape."""
        pa, limiter = self.pa, self.limiter_settings()
        level, sharpness = level_of(pa, s), limiter["smoothness"]
        drive = sharpness * (level - math.log(10 ** (limiter["ibo_db"] / 10)))
        # Logarithms: of the wanted output's share of saturation, and of two power gains.
        share = math.log(_CEILING) + logsigmoid(drive) * (pa.smoothness / sharpness)
        limiting = logsigmoid(-drive) / sharpness
        expansion = -torch.log(1 - share.exp()) / pa.smoothness
        gain = limiting + expansion
        return s * (gain / 2).exp() * phasor(-phase_shift(pa, level + gain))

    def limiter_settings(self) -> dict[str, float]:
        """Return the arguments of the :class:`RappPA` that the two together are."""
        pa = self.pa
        return {
            "ibo_db": pa.ibo_db + 10 * math.log10(_CEILING) / pa.smoothness,
            "nominal_power": pa.nominal_power,
            "smoothness": max(LIMITER_SMOOTHNESS, pa.smoothness),
            "phase_gain": 0.0,
        }
