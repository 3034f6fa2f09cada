"""The smoothed PAPR."""

from torch import Tensor

from torch_afdm.waveform.spectral import decimate, oversample, power
from .base import Origin, Term, TermKernel


class SmoothPAPR(Term):
    """``log(sum_k exp(mu |s[k]|^2)) / mu``, over the oversampled block."""

    name = "papr"
    closed_form = True

    def __init__(self, mu: float | Tensor, oversampling: int) -> None:
        self.mu, self.oversampling = mu, oversampling

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        return _soft_maximum(power(oversample(s, self.oversampling)), self.mu)[0]

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        factor = self.oversampling
        fine = oversample(s, factor)
        mu = self.mu if sharpness is None else sharpness
        value, weights, total = _soft_maximum(power(fine), mu)
        # The adjoint of oversampling is ``factor`` times decimation.
        return value, decimate(fine * (weights * (2 * factor * scale / total)), factor)

    def kernel(self) -> TermKernel | None:
        return TermKernel("torch_afdm.kernels.terms.papr", self.oversampling, (self.mu,))


def _soft_maximum(values: Tensor, sharpness: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log-sum-exp ``[...]``, its unnormalised softmax, and the sum of that."""
    peak = values.detach().amax(-1, keepdim=True)
    # Below the clamp, exp is slow and its result negligible even in float64.
    weights = ((values - peak) * sharpness).clamp(min=-50).exp()
    total = weights.sum(-1, keepdim=True)
    return (peak + total.log() / sharpness).squeeze(-1), weights, total
