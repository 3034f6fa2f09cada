"""The weighted sidelobe level."""

from torch import Tensor
from torch.nn.functional import pad

from torch_afdm.design.terms.base import Origin, Term, TermKernel
from torch_afdm.waveform.metrics import ACF_PADDING
from torch_afdm.waveform.spectral import fft, ifft, power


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

    def kernel(self) -> TermKernel | None:
        weights = () if self.lag_weights is None else tuple(self.lag_weights.tolist())
        return TermKernel("torch_afdm.kernels.terms.sidelobes", 1, (self.padding, weights))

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
