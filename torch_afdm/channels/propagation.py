"""What a channel and noise do to blocks, in the time domain."""

import copy

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.numerics.devices import cast
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import power
from .paths import Paths

# Of one block's channel: 4 GiB as complex128.
MAX_TAPS = 2**28


def as_taps(channel: Paths | Tensor, n: int, roll_off: float, like: Tensor | None = None) -> Tensor:
    """Return a channel as taps ``[..., n, taps]``, with the dtype and device of any ``like``."""
    if isinstance(channel, Paths):
        if channel.max_delay > n:
            raise ValueError(f"the channel's delay of {channel.max_delay} samples exceeds n={n}")
        if n * channel.max_delay > MAX_TAPS:
            raise ValueError(
                f"a delay of {channel.max_delay:,} samples at n={n:,} needs too much memory: "
                f"the limit on their product is {MAX_TAPS:,}"
            )
        pulse = {"roll_off": roll_off} if roll_off else {}  # A subclass need not take one.
        if like is None:
            return channel.taps(n, **pulse)
        channel = copy.copy(channel)  # Taps in double precision would take twice the time.
        channel.gains = channel.gains.to(like.dtype)
        return cast(channel.taps(n, **pulse), like)
    check.complex_tensor("taps", channel)
    if channel.ndim < 2 or channel.shape[-2] not in (1, n) or not 0 < channel.shape[-1] <= n + 1:
        raise ValueError(
            f"taps has shape {list(channel.shape)}, but must be [..., {n}, taps], or "
            f"[..., 1, taps] if constant, with 1 to {n + 1} taps"
        )
    check.finite("taps", channel)
    channel = channel if like is None else cast(channel, like)
    return channel.expand(*channel.shape[:-2], n, -1)


def apply_channel(
    signal: Tensor, channel: Paths | Tensor, prefix: int, *, roll_off: float = 0.0
) -> Tensor:
    """Send prefixed blocks through a channel, and return what is left without the prefix.

    Args:
        signal: Complex ``[..., prefix + n]``.
        channel: :class:`Paths`, or taps ``[..., n, taps]`` with
            ``r[k] = sum_l taps[k, l] s[k - l]`` and k = 0 just after the prefix.
        prefix: Its length in samples, at least the channel's largest delay.
        roll_off: That of the modulator's pulse, through which a fractional delay acts.

    Returns:
        Complex ``[..., n]``.
    """
    check.blocks("signal", signal)
    n = signal.shape[-1] - check.integer("prefix", prefix, 0, signal.shape[-1] - 1)
    taps = as_taps(channel, n, roll_off, signal)
    check.common_shape("the channel's batch", taps.shape[:-2], "the signal's", signal.shape[:-1])
    if (reach := taps.shape[-1] - 1) > prefix:
        raise SettingError(f"`prefix` is {prefix} samples, but the channel delays by up to {reach}")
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
        afdm: The modulator, for its prefix and its pulse.
        paths: :class:`Paths`, or taps as for :func:`apply_channel`.
    """
    taps = cyclic_taps(afdm, as_taps(paths, afdm.n, roll_off_of(afdm)))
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
