"""An amplifier model fitted to measurements."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from numpy.typing import NDArray
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.parts.base import Part, settings_of
from torch_afdm.waveform.spectral import fft, ifft, phasor, power
from .capture import bandwidth
from .identification import identify
from .regression import predict

_POOR_FIT_DB = -20.0
OVERDRIVEN = (
    "the amplifier is driven beyond the amplitudes that it was fitted on, and is taken to "
    "saturate there; raise the back-off to stay within them"
)


class MemoryPolynomialPA(Part):
    """``y[k] = sum_{p, d} c[p, d] u[k - d] |u[k - d]|^p``, where u is the input over ``peak``.

    Make one with :meth:`fit`. A polynomial says nothing beyond the amplitudes that it was fitted
    on, so a larger input is limited to ``peak``, with a warning. The delays are samples at the
    capture's rate: run the model at the oversampling that matches it.

    Args:
        coefficients: c, complex ``[order, taps]``.
        peak: The largest input amplitude that the model knows.

    Attributes:
        delay: By how many samples the captured output was late; :meth:`fit` removed that.
        latency: The fraction of a sample by which the model's own output lags. The link and the
            measures of a block remove it, as a receiver's timing would.
        bandwidth: The width of the captured input, over its sample rate; None if unknown.
    """

    coefficients: Tensor
    peak: Tensor
    delay = latency = 0.0
    bandwidth: float | None = None
    _nmse_db: float | None = None
    _drift = 0.0

    def __init__(self, coefficients: Tensor, peak: float) -> None:
        super().__init__()
        check.complex_tensor("coefficients", coefficients)
        check.finite("coefficients", coefficients)
        if coefficients.ndim != 2 or not coefficients.numel():
            raise ValueError(
                f"coefficients must be [order, taps], but has shape {list(coefficients.shape)}"
            )
        # Real pairs, since a cast of the module would drop the imaginary part of a complex buffer.
        pairs = torch.view_as_real(coefficients.resolve_conj()).clone()
        self.register_buffer("coefficients", pairs)
        self.register_buffer("peak", self.coefficients.new_tensor(check.positive("peak", peak)))
        self.memory = coefficients.shape[1] - 1

    @classmethod
    def fit(
        cls, pa_in: Tensor | NDArray, pa_out: Tensor | NDArray, order: int = 7, taps: int = 8
    ) -> Self:
        """Align two captures in time, and fit them with a ridge that is chosen from the data.

        A delay between them, of either sign and whole or not, is removed with a warning, and so is
        a drift of the carrier's phase. An NMSE above -20 dB gets one too. The model works in the
        capture's own units; see :meth:`at_backoff`.

        Args:
            pa_in: Captured input: a complex tensor or array ``[samples]`` or ``[samples, 1]``,
                or ``[..., samples]`` for separate records with one delay.
            pa_out: Captured output, of the same shape.
            order: Highest power of the amplitude.
            taps: The present sample and ``taps - 1`` earlier ones.
        """
        check.integer("order", order, 1, 20)
        check.integer("taps", taps, 1, 256)
        given, wanted = _capture("pa_in", pa_in), _capture("pa_out", pa_out)
        if given.shape != wanted.shape:
            raise ValueError(
                f"pa_in has shape {list(given.shape)}, but pa_out has {list(wanted.shape)}"
            )
        given, wanted = (side.reshape(-1, side.shape[-1]) for side in (given, wanted))
        peak = float(given.abs().max())
        found = identify(given / peak, wanted, order, taps)
        nmse_db = 10 * math.log10(max(found.unexplained, 1e-30))
        if found.delay:
            warn(
                "pa_in and pa_out are not aligned in time: the fit removed a delay of "
                f"{found.lag:.2f} samples, by which pa_out is "
                + ("late" if found.delay > 0 else "early")
            )
        if found.drift:
            warn(
                f"the carriers of pa_in and pa_out are not locked: the fit removed a drift of "
                f"{found.drift:.3g} turns"
            )
        if nmse_db > _POOR_FIT_DB:
            warn(
                f"the fit has an NMSE of {nmse_db:.1f} dB, and leaves {found.unexplained:.0%} of "
                "the output's power unexplained: are pa_in and pa_out one capture, at one sample "
                "rate and carrier, and without much noise?"
            )
        pa = cls(found.coefficients, peak)
        pa.delay = float(found.delay)
        pa.latency = round(found.lag - found.delay, 3)
        pa.bandwidth = bandwidth(given)
        pa._nmse_db = nmse_db
        pa._drift = found.drift
        return pa

    @property
    def nmse_db(self) -> float | None:
        """The fit's error power over the captured output's, in dB. Loading weights clears it."""
        return self._nmse_db

    @property
    def drift(self) -> float:
        """The range of the carrier's phase that the fit removed, in turns; 0 if it was steady."""
        return self._drift

    @property
    def least_oversampling(self) -> int:
        """The oversampling at which a signal fits into the band that the capture excited."""
        # The band that holds 99% of the power is a little narrower than the channel.
        return math.ceil(0.95 / self.bandwidth) if self.bandwidth and self.memory else 1

    def at_backoff(self, ibo_db: float) -> Self:
        """Return this amplifier rescaled for signals of unit mean power, as ``Link`` sends them.

        The fitted peak then lies ``ibo_db`` above that power. The output is scaled so that weak,
        slow signals have unit gain, as with :class:`RappPA`.
        """
        peak = 10 ** (check.number("ibo_db", ibo_db, -100, 200) / 20)
        coefficients = torch.view_as_complex(self.coefficients.double())
        # The slope at zero is the least certain part of a fit, so take the gain over a range.
        amplitudes = torch.linspace(0, 0.5, 64, dtype=torch.float64, device=coefficients.device)
        curve = sum(row.sum() * amplitudes ** (p + 1) for p, row in enumerate(coefficients))
        gain = (amplitudes * curve).sum() / amplitudes.square().sum()
        rescaled = copy.deepcopy(self)
        rescaled.coefficients = torch.view_as_real(coefficients * peak / gain)
        rescaled.peak = rescaled.coefficients.new_tensor(peak)
        return rescaled

    def forward(self, s: Tensor) -> Tensor:
        """Amplify complex ``[..., samples]``, starting from rest."""
        check.blocks("signal", s)
        u = s / self.peak.to(s.real)
        amplitude = (power(u) + torch.finfo(s.dtype).tiny ** 0.5).sqrt()
        if check.holds_values(s) and (amplitude > 1 + 1e-5).any():
            warn(OVERDRIVEN)
        u = u / amplitude.clamp(min=1)
        amplitude = amplitude.clamp(max=1)
        return predict(u, amplitude, torch.view_as_complex(self.coefficients.to(s.real)))

    def settings(self) -> dict[str, object]:
        if self.bandwidth is None and not (self.delay or self.latency):  # It was not fitted.
            return settings_of(self, "memory")
        return settings_of(self, "memory", "delay", "latency", "bandwidth")

    def extra_repr(self) -> str:
        return f"order={len(self.coefficients)}, taps={self.memory + 1}"

    def linearised(self, s: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return the output for periodic blocks, and the map from its gradient to the input's."""
        u = s / (peak := self.peak.to(s.real))
        energy = power(u) + torch.finfo(s.dtype).tiny ** 0.5
        amplitude, limit = energy.sqrt().clamp(max=1), energy.rsqrt().clamp(max=1)
        coefficients = torch.view_as_complex(self.coefficients.to(s.real))
        orders = torch.arange(len(coefficients)).to(energy).unsqueeze(-1)
        size = s.shape[-1]
        turns = torch.arange(self.memory + 1).outer(torch.arange(size)).double() / size
        filters = (coefficients.unsqueeze(-1) * phasor(-2 * math.pi * turns).to(s)).sum(-2)
        branches = amplitude.unsqueeze(-2) ** orders * limit.unsqueeze(-2)

        def pull_back(gradient: Tensor) -> Tensor:
            parts = ifft(filters.conj() * fft(gradient).unsqueeze(-2)) * branches
            direct = parts.sum(-2)
            # Beyond the peak the output's amplitude no longer follows the input's.
            growth = torch.where(energy.unsqueeze(-2) > 1, -1.0, orders)
            return (direct + u * ((parts * growth).sum(-2).conj() * u).real / energy) / peak

        return ifft((filters * fft(branches * u.unsqueeze(-2))).sum(-2)), pull_back

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.bandwidth is not None:
            values = [self.delay, self.latency, self.bandwidth]
            destination[f"{prefix}measured"] = torch.tensor(values, dtype=torch.float64)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *rest: Any) -> None:
        """Only a fitted model has measurements."""
        if f"{prefix}coefficients" in state_dict:
            measured = state_dict.pop(f"{prefix}measured", None)
            values = (0.0, 0.0, None) if measured is None else measured.tolist()
            self.delay, self.latency, self.bandwidth = values
            self._nmse_db, self._drift = None, 0.0
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _capture(name: str, given: Tensor | NDArray) -> Tensor:
    samples = torch.as_tensor(given)
    check.blocks(name, samples)
    check.finite(name, samples)
    if not samples.any():
        raise ValueError(f"{name} is all zero")
    samples = samples.squeeze(-1) if samples.ndim > 1 else samples  # MATLAB's column vector
    return samples.detach().to(torch.complex128)
