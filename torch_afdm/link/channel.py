"""Doubly dispersive channels, applied in the time domain."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torch_afdm.check as check
from torch_afdm.devices import cast
from torch_afdm.roles import Modulator
from torch_afdm.warning import warn
from torch_afdm.waveform.spectral import phasor, power
from .profiles import profile

SPEED_OF_LIGHT = 299_792_458.0
# Of one block's channel: 4 GiB as complex128.
MAX_TAPS = 2**28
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

    If any delay is fractional, each path acts through a sinc pulse that is cut 6 samples before
    the first delay and after the last, and rescaled to unit energy. To keep that causal, all
    arrive 6 samples later. That is ``bulk_delay``, and ``max_delay`` counts all the taps. A delay
    that only rounding keeps from being whole counts as whole.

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
        delays = checked_delays(delays).to(given.device)
        fractional = check.holds_values(delays) and bool((delays % 1).any())
        if isinstance(dopplers, Tensor) and dopplers.is_complex():
            raise TypeError(f"dopplers must be real, but has dtype {dopplers.dtype}")
        dopplers = torch.as_tensor(dopplers, dtype=torch.float64, device=given.device)
        check.finite("gains", given)
        check.finite("dopplers", dopplers)
        shape = check.common_shape("delays", delays.shape, "gains", given.shape)
        shape = check.common_shape("dopplers", dopplers.shape, "gains and delays", shape)
        self.gains, self.dopplers = given.expand(shape), dopplers.expand(shape)
        self.delays = (delays if fractional else delays.long()).expand(shape)
        self.bulk_delay = PULSE_REACH * fractional
        self.max_delay = (math.ceil(delays.max()) if delays.numel() else 0) + 2 * self.bulk_delay

    def taps(self, n: int) -> Tensor:
        """Return the gain of each delay over a block: complex ``[..., n, max_delay + 1]``."""
        lags = torch.arange(self.max_delay + 1, device=self.delays.device) - self.bulk_delay
        offsets = lags - self.delays.unsqueeze(-1)
        pulses = normalize(offsets.sinc(), dim=-1) if self.bulk_delay else offsets == 0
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


@dataclass(frozen=True)
class JakesChannel:
    """Rayleigh paths with Jakes Doppler, at unit total power. The defaults are the paper's.

    Each path arrives from a uniform angle, so its shift is ``max_doppler cos(angle)``.

    Args:
        carrier_hz: Carrier frequency.
        spacing_hz: Subcarrier spacing.
        speed_kmh: Speed of the terminal.
        delays: Each path's delay in samples, which may be fractional as for :class:`Paths`.
        powers_db: Each path's relative mean power. None makes them equal.

    Example:
        >>> round(JakesChannel().max_doppler, 3)
        0.124
    """

    carrier_hz: float = 4e9
    spacing_hz: float = 15e3
    speed_kmh: float = 500.0
    delays: Sequence[float] = (0, 1, 2)
    powers_db: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check.positive("carrier_hz", self.carrier_hz)
        check.positive("spacing_hz", self.spacing_hz)
        check.number("speed_kmh", self.speed_kmh, 0)
        if not [check.number("each delay", delay, 0) for delay in self.delays]:
            raise ValueError("delays is empty, but a channel needs a path")
        checked_delays(self.delays)
        if self.powers_db is not None:
            powers = check.constants("powers_db", self.powers_db, -math.inf)
            if powers.shape != (len(self.delays),):
                raise ValueError(
                    f"powers_db has {powers.numel()} entries, but delays has {len(self.delays)}"
                )

    @classmethod
    def profile(
        cls,
        name: str,
        n: int,
        delay_spread_s: float | None = None,
        *,
        carrier_hz: float = 4e9,
        spacing_hz: float = 15e3,
        speed_kmh: float = 500.0,
    ) -> Self:
        """Return one of 3GPP's channels.

        Args:
            name: ``"EVA"``, ``"ETU"``, ``"TDL-A"``, ``"TDL-B"`` or ``"TDL-C"``.
            n: Subcarriers per block. With the spacing, it gives the sample rate.
            delay_spread_s: RMS delay spread in seconds. EVA and ETU have their own by default.
            carrier_hz: Carrier frequency.
            spacing_hz: Subcarrier spacing.
            speed_kmh: Speed of the terminal.

        Example:
            >>> JakesChannel.profile("TDL-A", 256, 100e-9).max_delay
            16
        """
        if delay_spread_s is not None:
            check.number("delay_spread_s", delay_spread_s, 0, 1e-2)
        seconds, powers_db = profile(name, delay_spread_s)
        rate = check.integer("n", n, 2) * spacing_hz
        delays = tuple(time * rate for time in seconds)
        return cls(carrier_hz, spacing_hz, speed_kmh, delays, tuple(powers_db))

    @property
    def max_delay(self) -> int:
        """The last tap's delay in samples, with any bulk delay. The prefix must be this long."""
        return Paths([0j], self.delays, [0.0]).max_delay

    @property
    def max_doppler(self) -> float:
        """The largest shift, in subcarrier spacings."""
        return self.speed_kmh / 3.6 / SPEED_OF_LIGHT * self.carrier_hz / self.spacing_hz

    def __call__(self, batch: Sequence[int], generator: torch.Generator | None = None) -> Paths:
        """Draw an independent channel for each block: :class:`Paths` of ``[*batch, paths]``."""
        shape, device = (*batch, len(self.delays)), generator.device if generator else None
        levels = [0.0] * len(self.delays) if self.powers_db is None else self.powers_db
        powers = (torch.tensor(levels, device=device) * math.log(10) / 10).softmax(-1)
        fading = torch.randn(shape, dtype=torch.complex128, generator=generator, device=device)
        angles = 2 * math.pi * torch.rand(shape, generator=generator, device=device)
        return Paths(fading * powers.sqrt(), self.delays, self.max_doppler * angles.cos())


def as_taps(channel: Paths | Tensor, n: int, like: Tensor | None = None) -> Tensor:
    """Return a channel as taps ``[..., n, taps]``, with the dtype and device of any ``like``."""
    if isinstance(channel, Paths):
        if channel.max_delay > n:
            raise ValueError(f"the channel's delay of {channel.max_delay} samples exceeds n={n}")
        if n * channel.max_delay > MAX_TAPS:
            raise ValueError(
                f"a delay of {channel.max_delay:,} samples at n={n:,} needs too much memory: "
                f"the limit on their product is {MAX_TAPS:,}"
            )
        if like is None:
            return channel.taps(n)
        channel = copy.copy(channel)  # Taps in double precision would take twice the time.
        channel.gains = channel.gains.to(like.dtype)
        return cast(channel.taps(n), like)
    check.complex_tensor("taps", channel)
    if channel.ndim < 2 or channel.shape[-2] not in (1, n) or not 0 < channel.shape[-1] <= n + 1:
        raise ValueError(
            f"taps has shape {list(channel.shape)}, but must be [..., {n}, taps], or "
            f"[..., 1, taps] if constant, with 1 to {n + 1} taps"
        )
    check.finite("taps", channel)
    channel = channel if like is None else cast(channel, like)
    return channel.expand(*channel.shape[:-2], n, -1)


def apply_channel(signal: Tensor, channel: Paths | Tensor, prefix: int) -> Tensor:
    """Send prefixed blocks through a channel, and return what is left without the prefix.

    Args:
        signal: Complex ``[..., prefix + n]``.
        channel: :class:`Paths`, or taps ``[..., n, taps]`` with
            ``r[k] = sum_l taps[k, l] s[k - l]`` and k = 0 just after the prefix.
        prefix: Its length in samples, at least the channel's largest delay.

    Returns:
        Complex ``[..., n]``.
    """
    check.blocks("signal", signal)
    n = signal.shape[-1] - check.integer("prefix", prefix, 0, signal.shape[-1] - 1)
    taps = as_taps(channel, n, signal)
    check.common_shape("the channel's batch", taps.shape[:-2], "the signal's", signal.shape[:-1])
    if (reach := taps.shape[-1] - 1) > prefix:
        raise ValueError(f"prefix is {prefix} samples, but the channel delays by up to {reach}")
    echoes = [taps[..., d] * signal[..., prefix - d : prefix - d + n] for d in range(reach + 1)]
    return sum(echoes[1:], echoes[0])


def faded(modulator: Modulator, s: Tensor, taps: Tensor, prefix: int | None = None) -> Tensor:
    """Return what taps make of blocks ``[..., n]``, by default behind a prefix of their reach."""
    prefix = taps.shape[-1] - 1 if prefix is None else prefix
    return apply_channel(modulator.add_prefix(s, prefix), taps, prefix)


def power_gain(taps: Tensor) -> Tensor:
    """Return the linear power gain ``[...]`` of taps ``[..., n, taps]``, averaged over a block."""
    return power(taps).sum(-1).mean(-1)


def cyclic_taps(afdm: Modulator, taps: Tensor) -> Tensor:
    """Fold the prefix's phase into taps, so that they act on ``s[(k - l) mod n]``."""
    count = taps.shape[-1]
    phases = afdm.add_prefix(taps.new_ones(afdm.n), count - 1)
    return taps * phases.unfold(0, count, 1).flip(-1)


def channel_matrix(afdm: Modulator, paths: Paths | Tensor) -> Tensor:
    """Return the time-domain matrix H ``[..., n, n]`` with ``r = H s`` after prefix removal.

    Args:
        afdm: The modulator, whose c1 sets the phase of the prefix.
        paths: :class:`Paths`, or taps as for :func:`apply_channel`.
    """
    taps = cyclic_taps(afdm, as_taps(paths, afdm.n))
    k = torch.arange(afdm.n, device=taps.device)
    columns = (k[:, None] - torch.arange(taps.shape[-1], device=taps.device)) % afdm.n
    matrix = taps.new_zeros(*taps.shape[:-1], afdm.n)
    return matrix.scatter_add(-1, columns.expand(taps.shape), taps)


def awgn(
    signal: Tensor, noise_var: float | Tensor, generator: torch.Generator | None = None
) -> Tensor:
    """Add white Gaussian noise to complex blocks ``[..., n]``.

    Args:
        signal: Complex ``[..., n]``.
        noise_var: N0, the total complex variance, linear: a number, or one per block ``[...]``.
        generator: The source of the noise.
    """
    check.blocks("signal", signal)
    variance = check.constants("noise_var", noise_var, 0)
    check.fits("noise_var", variance.shape, "the batch", signal.shape[:-1])
    device = generator.device if generator else signal.device
    noise = torch.randn(signal.shape, dtype=signal.dtype, device=device, generator=generator)
    return signal + cast(noise, signal) * cast(variance.sqrt().unsqueeze(-1), signal.real)
