"""The terms of the objective. Each is a value and a gradient on blocks of unit mean power.

Gradients follow PyTorch's convention for complex inputs: ``dT/dRe(s) + j dT/dIm(s)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_afdm.link.amplifier import Amplifier, amplify_in_band
from torch_afdm.waveform.metrics import ACF_PADDING
from torch_afdm.waveform.spectral import decimate, fft, ifft, oversample, power


class Origin(NamedTuple):
    """What a term may know of a block before its perturbation."""

    signal: Tensor  # [..., n], at unit mean power
    rms: Tensor  # [..., 1], the amplitude that the block really has


class Term:
    """One term of the objective. It needs only :meth:`value`; autograd then gives the gradient.

    A term that overrides :meth:`value_and_gradient`, and reads nothing of ``origin``, sets
    ``closed_form``: that gradient then serves as the backward pass of ``Problem`` too.
    """

    name: str
    closed_form = False

    def __init_subclass__(cls) -> None:
        if "value" in vars(cls) and "value_and_gradient" not in vars(cls):
            # The parent's gradient is that of the parent's value.
            cls.value_and_gradient, cls.closed_form = Term.value_and_gradient, False  # type: ignore[method-assign]

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        """Return the term, non-negative ``[...]``, for blocks ``[..., n]`` of unit mean power."""
        raise NotImplementedError

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the term ``[...]``, and ``scale`` times its gradient ``[..., n]``.

        Args:
            s: Blocks of unit mean power, ``[..., n]``.
            origin: The same blocks, unperturbed.
            scale: ``[..., 1]``.
            sharpness: ``[..., 1]``, to replace that of any soft maximum in the term.
        """
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            value, pull_back = torch.func.vjp(lambda s: self.value(s, origin), s)[:2]
            return value, pull_back(scale.squeeze(-1))[0]
        # Autograd can neither run in inference mode nor use the tensors made there.
        with torch.inference_mode(False), torch.no_grad():
            origin = Origin(*(part.clone() for part in origin))
            return self.value_and_gradient(s.clone(), origin, scale.clone(), sharpness)


class SmoothPAPR(Term):
    """``log(sum_k exp(mu |s[k]|^2)) / mu``, over the oversampled block."""

    name = "papr"
    closed_form = True

    def __init__(self, mu: float, oversampling: int) -> None:
        self.mu, self.oversampling = mu, oversampling

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        return _soft_maximum(power(oversample(s, self.oversampling)), self.mu)[0]

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        factor = self.oversampling
        fine = oversample(s, factor)
        value, weights, total = _soft_maximum(
            power(fine), self.mu if sharpness is None else sharpness
        )
        # The adjoint of oversampling is ``factor`` times decimation.
        return value, decimate(fine * (weights * (2 * factor * scale / total)), factor)


class Sidelobes(Term):
    """The weighted integrated sidelobe level, ``sum_k w[k] |r[k] / r[0]|^2`` over lags k >= 1."""

    name = "sidelobes"
    closed_form = True

    def __init__(self, acf: str, lag_weights: Tensor | None) -> None:
        self.padding, self.lag_weights = ACF_PADDING[acf], lag_weights

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        return self._analyse(s)[0]

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        value, spectrum, ripple = self._analyse(s)
        n = s.shape[-1]
        return value, ifft(spectrum * (ripple * (4 * self.padding / n * scale)))[..., :n]

    def _analyse(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sidelobes are the DFT of the power spectrum's ripple, so Parseval's theorem sums them."""
        n, size = s.shape[-1], self.padding * s.shape[-1]
        spectrum = fft(s, size)
        ripple = power(spectrum) - 1 / self.padding
        weighted = ripple
        if self.lag_weights is not None:
            weights = pad(self.lag_weights.to(ripple), (1, size - n)) * self.padding
            weighted = fft(weights * ifft(ripple.to(s.dtype))).real
        return (weighted * ripple).sum(-1) / n, spectrum, weighted / self.padding


class Distortion(Term):
    """The error vector at an unchanged receiver: ``|pa(s) / eta - s(theta = 0)|^2``, relative.

    Demodulation is unitary, so this is also the error between the symbols.
    """

    name = "distortion"

    def __init__(self, pa: Amplifier, oversampling: int) -> None:
        self.pa, self.oversampling = pa, oversampling

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        amplified, gain = amplify_in_band(self.pa, s * origin.rms, self.oversampling)
        return power(amplified / (gain * origin.rms) - origin.signal).mean(-1)


def _soft_maximum(values: Tensor, sharpness: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log-sum-exp ``[...]``, its unnormalised softmax, and the sum of that."""
    peak = values.detach().amax(-1, keepdim=True)
    # Below the clamp, exp is slow and its result negligible even in float64.
    weights = ((values - peak) * sharpness).clamp(min=-50).exp()
    total = weights.sum(-1, keepdim=True)
    return (peak + total.log() / sharpness).squeeze(-1), weights, total
