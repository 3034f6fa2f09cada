"""The smoothed PAPR."""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor
from torch.nn.functional import elu

from torch_afdm.waveform.spectral import decimate, oversample, power
from .base import Origin, Term, TermKernel

# A peak below this is that of a silent block. Every other has a peak of about 1 or more.
_SILENCE = 1e-6


class SmoothPAPR(Term):
    """``log(sum_k exp(mu |s[k]|^2)) / mu``, over the oversampled block."""

    name = "papr"
    closed_form = True
    controls: ClassVar[Mapping[str, float]] = {"margin": 0.15, "drive": 0.15, "floor": 0.3}
    looks_ahead = True

    def __init__(self, mu: float | Tensor, oversampling: int, roll_off: float = 0.0) -> None:
        self.mu, self.oversampling, self.roll_off = mu, oversampling, roll_off

    def at_sharpness(self, mu: float | Tensor) -> "SmoothPAPR":
        """Return this term with another mu."""
        return SmoothPAPR(mu, self.oversampling, self.roll_off)

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        return _soft_maximum(power(oversample(s, self.oversampling, self.roll_off)), self.mu)[0]

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        factor = self.oversampling
        fine = oversample(s, factor, self.roll_off)
        mu = self.mu if sharpness is None else sharpness
        value, weights, total = _soft_maximum(power(fine), mu)
        # The adjoint of oversampling is ``factor`` times decimation.
        return value, decimate(
            fine * (weights * (2 * factor * scale / total)), factor, self.roll_off
        )

    def move(
        self,
        s: Tensor,
        origin: Origin,
        scale: Tensor,
        sharpness: Tensor | None,
        controls: Mapping[str, Tensor],
    ) -> Tensor:
        """A soft clip. Below a threshold a sample has the gradient's weight, and above it one that
        grows with its excess in amplitude.
        """
        factor = self.oversampling
        fine = oversample(s, factor, self.roll_off)
        mu = self.mu if sharpness is None else sharpness
        levels = power(fine)
        peak = levels.amax(-1, keepdim=True).clamp(min=_SILENCE)
        threshold = peak / (1 + controls["margin"] + controls["drive"] * peak)
        excess = levels - threshold
        weights = elu(mu * excess / (1 + excess.relu() * (0.5 / threshold))) + 1
        total = weights.sum(-1, keepdim=True) + fine.shape[-1] * controls["floor"]
        return decimate(fine * (weights * (2 * factor * scale / total)), factor, self.roll_off)

    def kernel(self) -> TermKernel | None:
        return TermKernel(
            "torch_afdm.kernels.terms.papr",
            self.oversampling,
            (self.mu,),
            backward="torch_afdm.kernels.backward.terms.papr",
        )


def _soft_maximum(values: Tensor, sharpness: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log-sum-exp ``[...]``, its unnormalised softmax, and the sum of that."""
    peak = values.detach().amax(-1, keepdim=True)
    # Below the clamp, exp is slow and its result negligible even in float64.
    weights = ((values - peak) * sharpness).clamp(min=-50).exp()
    total = weights.sum(-1, keepdim=True)
    return (peak + total.log() / sharpness).squeeze(-1), weights, total
