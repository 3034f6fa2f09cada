"""A channel as discrete paths."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingTypeError
from torch_afdm.arguments.warning import warn
from torch_afdm.waveform.pulses import checked_roll_off, raised_cosine
from torch_afdm.waveform.spectral import phasor

# Samples of the pulse on each side of a fractional delay.
PULSE_REACH = 6
# Of a delay, the share that a few operations in single precision may spoil.
_ROUNDING = 4e-7
# No channel is this short in samples, and few are longer in seconds.
_SECONDS = 1e-3


class Paths:
    """A channel as discrete paths.

    ``r[k] = sum_p gain_p exp(-j 2 pi doppler_p k / n) s[k - delay_p]``, where k is 0 at the first
    sample after the prefix. The three arguments broadcast with each other.

    If any delay is fractional, each path acts through the modulator's pulse and its matched filter.
    That is a raised cosine; or without a roll-off a sinc, which is rescaled to unit energy. It is
    cut 6 samples before zero and after the last delay. To keep it causal, all paths arrive 6
    samples later. That is ``bulk_delay``, and ``max_delay`` counts all the taps. A delay that only
    rounding keeps from being whole counts as whole. All three arguments may need a gradient; such
    delays count as fractional.

    Args:
        gains: Complex amplitudes, ``[..., paths]``.
        delays: Samples, at least 0, ``[..., paths]``.
        dopplers: Shifts in subcarrier spacings, which may be fractional, ``[..., paths]``.
    """

    bulk_delay = 0

    def __init__(
        self,
        gains: Tensor | Sequence[complex],
        delays: Tensor | Sequence[float],
        dopplers: Tensor | Sequence[float],
    ) -> None:
        given = torch.atleast_1d(torch.as_tensor(gains))
        given = given.to(torch.promote_types(given.dtype, torch.complex64))
        fractional = isinstance(delays, Tensor) and delays.requires_grad
        if isinstance(delays, Tensor) and fractional:
            checked_delays(delays.detach())
            delays = delays.to(given.device, torch.float64)
        else:
            delays = checked_delays(delays).to(given.device)
            fractional = check.holds_values(delays) and bool((delays % 1).any())
        if isinstance(dopplers, Tensor) and dopplers.is_complex():
            raise SettingTypeError(f"`dopplers` must be real, but has dtype {dopplers.dtype}")
        dopplers = torch.as_tensor(dopplers, dtype=torch.float64, device=given.device)
        check.finite("gains", given)
        check.finite("dopplers", dopplers)
        shape = check.common_shape("delays", delays.shape, "gains", given.shape)
        shape = check.common_shape("dopplers", dopplers.shape, "gains and delays", shape)
        self.gains, self.dopplers = given.expand(shape), dopplers.expand(shape)
        self.delays = (delays if fractional else delays.long()).expand(shape)
        self.bulk_delay = PULSE_REACH * fractional
        self.max_delay = (
            math.ceil(delays.detach().max()) if delays.numel() else 0
        ) + 2 * self.bulk_delay

    def taps(self, n: int, roll_off: float = 0.0) -> Tensor:
        """Return the gain of each delay over a block: complex ``[..., n, max_delay + 1]``.

        ``roll_off`` is that of the modulator's pulse.
        """
        roll_off = checked_roll_off(roll_off)
        lags = torch.arange(self.max_delay + 1, device=self.delays.device) - self.bulk_delay
        offsets = lags - self.delays.unsqueeze(-1)
        if not self.bulk_delay:
            pulses = offsets == 0
        elif roll_off:
            pulses = raised_cosine(offsets, roll_off)
        else:
            pulses = normalize(offsets.sinc(), dim=-1)
        # A path's phase at sample a * width + k is a product, which needs only 2 sqrt(n) phasors.
        width = math.isqrt(check.integer("n", n, 1) - 1) + 1
        k = torch.arange(width, dtype=torch.float64, device=pulses.device)
        turns = self.dopplers.unsqueeze(-1) * (torch.cat([k * width, k]) / n)
        angles = (turns - turns.round()).to(self.gains.real.dtype) * (-2 * math.pi)
        coarse, fine = phasor(angles).chunk(2, -1)
        weights = self.gains.unsqueeze(-1) * pulses.to(self.gains)
        taps = coarse.mT @ (fine.unsqueeze(-1) * weights.unsqueeze(-2)).flatten(-2)
        return taps.unflatten(-1, (width, len(lags))).flatten(-3, -2)[..., :n, :].contiguous()

    def __repr__(self) -> str:
        return f"Paths(gains={self.gains}, delays={self.delays}, dopplers={self.dopplers})"


def checked_delays(delays: Tensor | Sequence[float]) -> Tensor:
    """Return delays in samples as float64, with those made whole that differ only by rounding."""
    delays = check.constants("delays", delays, 0, 2**31)
    if check.holds_values(delays) and delays.numel() and 1e-12 < delays.max() < _SECONDS:
        warn(
            f"delays are in samples, but the largest is {delays.max():.3g}: if these are seconds, "
            "multiply them by the sample rate, which is n times the subcarrier spacing"
        )
    whole = delays.round()
    return torch.where((delays - whole).abs() <= _ROUNDING * whole + 1e-12, whole, delays)
