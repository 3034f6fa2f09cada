"""The weighted sidelobe level, of targets at rest and of moving ones."""

import math
from collections.abc import Mapping
from typing import ClassVar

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
    controls: ClassVar[Mapping[str, float]] = {"saturation": 0.5}

    def __init__(self, acf: str, lag_weights: Tensor | None) -> None:
        self.padding, self.lag_weights = ACF_PADDING[acf], lag_weights

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        _, ripple, weighted = self._analyse(s)
        return (weighted * ripple).sum(-1) / s.shape[-1]

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        spectrum, ripple, weighted = self._analyse(s)
        n = s.shape[-1]
        value = (weighted * ripple).sum(-1) / n
        return value, ifft(spectrum * (weighted * (4 / n * scale)))[..., :n]

    def move(
        self,
        s: Tensor,
        origin: Origin,
        scale: Tensor,
        sharpness: Tensor | None,
        controls: Mapping[str, Tensor],
    ) -> Tensor:
        """The gradient, over ``(1 + saturation Q) / (1 + saturation)`` in a bin of power Q.

        The gradient grows as the cube of a bin's amplitude, so a long step would overshoot.
        """
        spectrum, ripple, weighted = self._analyse(s)
        n, saturation = s.shape[-1], controls["saturation"]
        damping = 1 + ripple * (self.padding * saturation / (1 + saturation))
        return ifft(spectrum * (weighted * (4 / n * scale) / damping))[..., :n]

    def kernel(self) -> TermKernel | None:
        weights = () if self.lag_weights is None else tuple(self.lag_weights.tolist())
        return TermKernel(
            "torch_afdm.kernels.terms.sidelobes",
            1,
            (self.padding, weights),
            backward="torch_afdm.kernels.backward.terms.sidelobes",
        )

    def _analyse(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the spectrum, the ripple of its power, and that ripple with its lags weighted.

        Sidelobes are the DFT of the ripple, so Parseval's theorem sums them.
        """
        n, size = s.shape[-1], self.padding * s.shape[-1]
        spectrum = fft(s, size)
        ripple = power(spectrum) - 1 / self.padding
        weighted = ripple
        if self.lag_weights is not None:
            weights = pad(cast(self.lag_weights, ripple), (1, size - n)) * self.padding
            weighted = fft(weights * ifft(ripple.to(s.dtype))).real
        return spectrum, ripple, weighted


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
