"""The sidelobes of moving targets."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_afdm.design.terms.base import Origin, TermKernel
from torch_afdm.design.terms.sidelobes import Sidelobes
from torch_afdm.waveform.spectral import fft, ifft, phasor, power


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
        return TermKernel(
            "torch_afdm.kernels.terms.zone", 1, (self.padding, weights, self.dopplers)
        )

    def _correlate(self, s: Tensor) -> tuple[Tensor, ...]:
        """Return the value; the weighted lags and the turns at each shift; and the spectra."""
        n, size = s.shape[-1], self.padding * s.shape[-1]
        shifts = torch.tensor(self.dopplers, dtype=torch.float64, device=s.device)
        turns = phasor(shifts[:, None] * torch.arange(n).to(shifts) * (-2 * math.pi / n)).to(s)
        still, moving = fft(s.unsqueeze(-2), size), fft(turns * s.unsqueeze(-2), size)
        lags = ifft(moving * still.conj())[..., :n]
        weights = torch.ones(n - 1) if self.lag_weights is None else self.lag_weights
        weights = pad(weights.to(s.real), (1, 0)) * (size / n**2 / len(shifts))
        return (weights * power(lags)).sum((-2, -1)), weights * lags, turns, still, moving
