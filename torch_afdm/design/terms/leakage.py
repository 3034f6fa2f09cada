"""The amplifier's leakage."""

import torch
from torch import Tensor

from torch_afdm.design.terms.amplified import amplified_kernel
from torch_afdm.design.terms.base import Origin, Term, TermKernel
from torch_afdm.link.amplifier import Amplifier, RappPA, amplify
from torch_afdm.link.memory_polynomial import MemoryPolynomialPA
from torch_afdm.waveform.spectral import decimate, fft, ifft, oversample, power


class Leakage(Term):
    """The amplifier's power in the two adjacent channels, over the block's at its input."""

    name = "leakage"

    def __init__(self, pa: Amplifier, oversampling: int) -> None:
        self.pa, self.oversampling = pa, oversampling

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        output = amplify(self.pa, s * origin.rms, self.oversampling)
        return power(self._adjacent(output / origin.rms)).mean(-1)

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if type(self.pa) not in (RappPA, MemoryPolynomialPA):
            return super().value_and_gradient(s, origin, scale, sharpness)
        fine = oversample(s * origin.rms, self.oversampling)
        output, pull_back = self.pa._linearised(fine)  # type: ignore[attr-defined]
        leaked = self._adjacent(output / origin.rms)
        gradient = pull_back(ifft(leaked * (2 / s.shape[-1] * scale)))
        return power(leaked).mean(-1), decimate(gradient, self.oversampling)

    def kernel(self) -> TermKernel | None:
        return amplified_kernel("torch_afdm.kernels.terms.leakage", self.pa, self.oversampling)

    def _adjacent(self, output: Tensor) -> Tensor:
        """Return the output's spectrum, with zeros in all other channels."""
        n, rate = output.shape[-1] // self.oversampling, self.oversampling
        channels = (torch.arange(n * rate, device=output.device) + n // 2) // n % rate
        return fft(output) * ((channels == 1) | (channels == rate - 1)).to(output.real.dtype)
