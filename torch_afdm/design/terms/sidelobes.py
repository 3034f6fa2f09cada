"""The weighted sidelobe level, of targets at rest and of moving ones."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_afdm.numerics.devices import cast, to_device
from torch_afdm.waveform.metrics import ACF_PADDING
from torch_afdm.waveform.spectral import fft, ifft, phasor, power
from .base import Origin, Term, TermKernel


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
            weights = pad(cast(self.lag_weights, ripple), (1, size - n)) * self.padding
            weighted = fft(weights * ifft(ripple.to(s.dtype))).real
        return (weighted * ripple).sum(-1) / n, spectrum, weighted / self.padding


class ZoneSidelobes(Sidelobes):
    """The weighted sidelobe level of the ambiguity function, averaged over Doppler shifts."""

    def __init__(self, acf: str, lag_weights: Tensor | None, dopplers: tuple[float, ...]) -> None:
        super().__init__(acf, lag_weights)
        self.dopplers = dopplers

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        return self._correlate(s)[0]

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        value, weighted, turns, still, moving = self._correlate(s)
        n, pulled = s.shape[-1], fft(weighted, still.shape[-1])
        of_echoes = (turns.conj() * ifft(pulled * still)[..., :n]).sum(-2)
        return value, 2 * scale * (of_echoes + ifft((pulled.conj() * moving).sum(-2))[..., :n])

    def kernel(self) -> TermKernel | None:
        weights = () if self.lag_weights is None else tuple(self.lag_weights.tolist())
        settings = self.padding, weights, self.dopplers
        return TermKernel("torch_afdm.kernels.terms.zone", 1, settings)

    def _correlate(self, s: Tensor) -> tuple[Tensor, ...]:
        """Return the value; the weighted lags and the turns at each shift; and the spectra."""
        n, size = s.shape[-1], self.padding * s.shape[-1]
        shifts = to_device(torch.tensor(self.dopplers, dtype=torch.float64, device="cpu"), s)
        times = torch.arange(n, dtype=torch.float64, device=s.device)
        turns = phasor(shifts[:, None] * times * (-2 * math.pi / n)).to(s)
        still, moving = fft(s.unsqueeze(-2), size), fft(turns * s.unsqueeze(-2), size)
        lags = ifft(moving * still.conj())[..., :n]
        weights = torch.ones(n - 1) if self.lag_weights is None else self.lag_weights
        weights = pad(cast(weights, s.real), (1, 0)) * (size / n**2 / len(shifts))
        return (weights * power(lags)).sum((-2, -1)), weights * lags, turns, still, moving
