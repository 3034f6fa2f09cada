"""The terms behind an amplifier: its distortion, and its leakage."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from torch_afdm.amplifiers.measures import bussgang_gain
from torch_afdm.amplifiers.memory_polynomial import OVERDRIVEN, MemoryPolynomialPA
from torch_afdm.amplifiers.output import amplify, amplify_in_band, warn_if_too_wide
from torch_afdm.amplifiers.rapp import RappPA
from torch_afdm.parts.roles import Amplifier
from torch_afdm.waveform.spectral import decimate, fft, ifft, oversample, power
from .base import Origin, Term, TermKernel


class Distortion(Term):
    """The error vector at an unchanged receiver: ``|pa(s) / eta - s(theta = 0)|^2``, relative.

    Demodulation is unitary, so this is also the error between the symbols. An ``equalizer`` has a
    gain for each frequency, ``[n]``, which the receiver applies first.
    """

    name = "distortion"
    controls: ClassVar[Mapping[str, float]] = {"feedback": 1.0}
    equalizer: Tensor | None = None

    def __init__(self, pa: Amplifier, oversampling: int, equalizer: Tensor | None = None) -> None:
        self.pa, self.oversampling, self.equalizer = pa, oversampling, equalizer

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        return power(self._error(s, origin)).mean(-1)

    def move(
        self,
        s: Tensor,
        origin: Origin,
        scale: Tensor,
        sharpness: Tensor | None,
        controls: Mapping[str, Tensor],
    ) -> Tensor:
        """The gradient, plus ``feedback`` times the one that a linear amplifier would pass back.

        That is the error itself, which a predistorter subtracts. The gradient alone is weakest
        where the amplifier saturates, and the error is largest.
        """
        gradient = self.value_and_gradient(s, origin, scale, sharpness)[1]
        share = controls["feedback"] * scale * (2 / s.shape[-1])
        return gradient + share * self._error(s, origin)

    def kernel(self) -> TermKernel | None:
        kernel = _kernel("torch_afdm.kernels.terms.distortion", self.pa, self.oversampling)
        gains = b"" if self.equalizer is None else self.equalizer.numpy(force=True).tobytes()
        return kernel and kernel._replace(settings=(gains, *kernel.settings))

    def _error(self, s: Tensor, origin: Origin) -> Tensor:
        clean = s * origin.rms
        amplified = amplify_in_band(self.pa, clean, self.oversampling, self.equalizer)
        gain = bussgang_gain(clean, amplified).unsqueeze(-1)
        return amplified / (gain * origin.rms) - origin.signal


class Leakage(Term):
    """The amplifier's power in the two adjacent channels, over the block's at its input."""

    name = "leakage"
    controls: ClassVar[Mapping[str, float]] = {"overdrive": 0.2}

    def __init__(self, pa: Amplifier, oversampling: int) -> None:
        self.pa, self.oversampling = pa, oversampling

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        output = amplify(self.pa, s * origin.rms, self.oversampling)
        return power(self._adjacent(output / origin.rms)).mean(-1)

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if type(self.pa) is not MemoryPolynomialPA:  # For the others, autograd is about as fast.
            return super().value_and_gradient(s, origin, scale, sharpness)
        fine = oversample(s * origin.rms, self.oversampling)
        output, pull_back = self.pa.linearised(fine)
        leaked = self._adjacent(output / origin.rms)
        gradient = pull_back(ifft(leaked * (2 / s.shape[-1] * scale)))
        return power(leaked).mean(-1), decimate(gradient, self.oversampling)

    def move(
        self,
        s: Tensor,
        origin: Origin,
        scale: Tensor,
        sharpness: Tensor | None,
        controls: Mapping[str, Tensor],
    ) -> Tensor:
        """The gradient at ``1 + overdrive`` times the amplitude, where more of the peaks leak.

        A user's amplifier may refuse such a level, so it gives the gradient at its own.
        """
        if type(self.pa) in (RappPA, MemoryPolynomialPA):
            origin = origin._replace(rms=origin.rms * (1 + controls["overdrive"]))
        return self.value_and_gradient(s, origin, scale, sharpness)[1]

    def kernel(self) -> TermKernel | None:
        return _kernel("torch_afdm.kernels.terms.leakage", self.pa, self.oversampling)

    def _adjacent(self, output: Tensor) -> Tensor:
        """Return the output's spectrum, with zeros in all other channels."""
        n = output.shape[-1] // self.oversampling
        rate = self.oversampling
        channels = (torch.arange(n * rate, device=output.device) + n // 2) // n % rate
        return fft(output) * ((channels == 1) | (channels == rate - 1)).to(output.real.dtype)


def _kernel(module: str, pa: Amplifier, oversampling: int) -> TermKernel | None:
    """Return a term's kernel, whose settings name the amplifier's and then give those.

    An amplifier's settings can be changed in place, and a subclass may do anything.
    """
    settings: tuple
    if type(pa) is RappPA:
        saturation = pa.nominal_power * 10 ** (pa.ibo_db / 10)
        knee = pa.nominal_power * pa.phase_knee**2
        final_phase = pa.phase_gain * pa.phase_knee**pa.phase_order
        settings = saturation, pa.smoothness, knee, pa.phase_order, final_phase
        settings = "torch_afdm.kernels.amplifiers.rapp", *settings
        return TermKernel(module, oversampling, settings, changeable=True)
    if type(pa) is MemoryPolynomialPA and not pa.coefficients.requires_grad:
        warn_if_too_wide(pa, oversampling)
        coefficients = pa.coefficients.double().numpy(force=True)
        settings = coefficients.tobytes(), len(coefficients), float(pa.peak), pa.latency
        settings = "torch_afdm.kernels.amplifiers.memory_polynomial", *settings
        return TermKernel(module, oversampling, settings, changeable=True, warning=OVERDRIVEN)
    return None
