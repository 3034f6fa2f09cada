"""The terms behind an amplifier: its distortion, and its leakage."""

import functools
from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from torch_afdm.amplifiers.measures import bussgang_gain
from torch_afdm.amplifiers.memory_polynomial import MemoryPolynomialPA
from torch_afdm.amplifiers.output import amplify, amplify_in_band
from torch_afdm.amplifiers.predistortion import PredistortedPA
from torch_afdm.numerics.devices import to_device
from torch_afdm.parts.roles import Amplifier, Modulator
from torch_afdm.waveform.channel_plan import ChannelPlan
from torch_afdm.waveform.pulses import pulse_gains
from torch_afdm.waveform.spectral import decimate, fft, ifft, oversample, power
from .amplifier_kernels import amplifier_kernel, takes_any_level
from .base import Origin, Term, TermKernel

# Behind a predistorter, many blocks have no error and leak nothing, and no ratio to that can guide
# a design. Each term then counts from a floor, which lies far below the usual limits.
DISTORTION_FLOOR, LEAKAGE_FLOOR = 1e-3, 1e-5


class Distortion(Term):
    """The error vector at an unchanged receiver: ``|pa(s) / eta - s(theta = 0)|^2``, relative.

    Demodulation is unitary, so this is also the error between the symbols. An ``equalizer`` has a
    gain for each frequency, ``[n]``, which the receiver applies first. It ignores the
    ``reserved`` subcarriers, bool ``[n]``, of the modulator that comes with them.
    """

    name = "distortion"
    controls: ClassVar[Mapping[str, float]] = {"feedback": 1.0}
    needs_unit_power = False
    equalizer: Tensor | None = None
    reserved: tuple[Modulator, Tensor] | None = None

    def __init__(
        self,
        pa: Amplifier,
        plan: ChannelPlan,
        equalizer: Tensor | None = None,
        reserved: tuple[Modulator, Tensor] | None = None,
    ) -> None:
        self.pa, self.plan, self.equalizer, self.reserved = pa, plan, equalizer, reserved
        self.floor = DISTORTION_FLOOR if isinstance(pa, PredistortedPA) else 0.0

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        return power(self._error(s, origin)).mean(-1) + self.floor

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
        gains = b"" if self.equalizer is None else self.equalizer.numpy(force=True).tobytes()
        matched = self.floor, _filters(self.plan)[0], gains, self.reserved is not None
        return _kernel("torch_afdm.kernels.terms.distortion", self.pa, self.plan.rate, matched)

    def _error(self, s: Tensor, origin: Origin) -> Tensor:
        clean = s * origin.rms
        plan = self.plan
        amplified = amplify_in_band(self.pa, clean, plan.rate, plan.roll_off, self.equalizer)
        gain = bussgang_gain(clean, amplified).unsqueeze(-1)
        error = amplified / (gain * origin.rms) - origin.signal
        if self.reserved is None:
            return error
        modulator, reserved = self.reserved
        return modulator(modulator.demodulate(error) * to_device(~reserved, error))


class Leakage(Term):
    """The amplifier's power in the two adjacent channels, over the unperturbed block's."""

    name = "leakage"
    controls: ClassVar[Mapping[str, float]] = {"overdrive": 0.2}
    needs_unit_power = False

    def __init__(self, pa: Amplifier, plan: ChannelPlan) -> None:
        self.pa, self.plan = pa, plan
        self.floor = LEAKAGE_FLOOR if isinstance(pa, PredistortedPA) else 0.0

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        output = amplify(self.pa, s * origin.rms, self.plan.rate, self.plan.roll_off)
        return (power(fft(output / origin.rms)) * self._adjacent(s)).mean(-1) + self.floor

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if type(self.pa) is not MemoryPolynomialPA:  # For the others, autograd is about as fast.
            return super().value_and_gradient(s, origin, scale, sharpness)
        rate, roll_off = self.plan.rate, self.plan.roll_off
        output, pull_back = self.pa.linearised(oversample(s * origin.rms, rate, roll_off))
        spectrum, weights = fft(output / origin.rms), self._adjacent(s)
        gradient = pull_back(ifft(spectrum * weights * (2 / s.shape[-1] * scale)))
        return (power(spectrum) * weights).mean(-1), decimate(gradient, rate, roll_off)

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
        if takes_any_level(self.pa):
            origin = origin._replace(rms=origin.rms * (1 + controls["overdrive"]))
        return self.value_and_gradient(s, origin, scale, sharpness)[1]

    def kernel(self) -> TermKernel | None:
        adjacent = self.floor, _filters(self.plan)[1]
        return _kernel("torch_afdm.kernels.terms.leakage", self.pa, self.plan.rate, adjacent)

    def _adjacent(self, s: Tensor) -> Tensor:
        """Return the power gains of both adjacent channels together, ``[rate * n]``."""
        _, below, above = self.plan.filters(self.plan.rate * self.plan.n, s.device)
        return (below + above).to(s.real.dtype)


@functools.lru_cache(16)
def _filters(plan: ChannelPlan) -> tuple[bytes, bytes]:
    """Return the amplitude gains of the signal's own channel, and of both adjacent ones."""
    _, below, above = plan.filters(plan.rate * plan.n, "cpu")
    own = pulse_gains(plan.n, plan.rate, plan.roll_off, "cpu")
    return own.numpy().tobytes(), (below + above).sqrt().numpy().tobytes()


def _kernel(module: str, pa: Amplifier, oversampling: int, own: tuple) -> TermKernel | None:
    """Return a term's kernel. An amplifier's settings can be changed in place."""
    if (found := amplifier_kernel(pa, oversampling)) is None:
        return None
    settings = *own, found.module, *found.settings
    return TermKernel(module, oversampling, settings, changeable=True, warning=found.warning)
