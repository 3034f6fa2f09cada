"""Echoes of a block, and the filters that find them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.channels.paths import Paths
from torch_afdm.parts.roles import Modulator, declared
from torch_afdm.waveform.afdm import AFDM, warn_unless_cyclic
from torch_afdm.waveform.metrics import ACF_PADDING, correlate, safe_ratio
from torch_afdm.waveform.spectral import advance, phasor, power


def draw_targets(
    batch: Sequence[int],
    delays: Sequence[float],
    rcs: Sequence[float],
    dopplers: Sequence[float] | None = None,
    generator: torch.Generator | None = None,
) -> Paths:
    """Return point targets of amplitude ``sqrt(rcs)`` and uniform phase, as ``[*batch, targets]``.

    Args:
        batch: The batch shape.
        delays: Each target's round trip in samples, whole or not.
        rcs: Each target's radar cross section, as a linear echo power.
        dopplers: Each target's shift in subcarrier spacings, positive if it recedes; or zeros.
        generator: The source of the phases.
    """
    dopplers = [0.0] * len(delays) if dopplers is None else dopplers
    if not len(delays) == len(rcs) == len(dopplers):
        raise SettingError(
            f"`delays`, `rcs` and `dopplers` need one entry per target, but have {len(delays)}, "
            f"{len(rcs)} and {len(dopplers)}"
        )
    device = generator.device if generator else None
    turns = torch.rand(*batch, len(delays), dtype=torch.float64, generator=generator, device=device)
    amplitudes = check.constants("rcs", rcs, 0).sqrt().to(turns)
    return Paths(amplitudes * phasor(2 * math.pi * turns), delays, dopplers)


def echo(
    afdm: AFDM, signal: Tensor, targets: Paths, acf: str = "periodic", *, prefix: int | None = None
) -> Tensor:
    """Return the noiseless echo of blocks ``[..., n]`` from targets with delays below n.

    A fractional delay interpolates the block within its band, without any bulk delay.

    Args:
        afdm: The modulator.
        signal: Blocks without a guard, complex ``[..., n]``.
        targets: Their amplitudes, delays and Doppler shifts.
        acf: ``"periodic"`` sends a prefix that covers every delay, and returns the n samples after
            it. ``"aperiodic"`` sends the block between silences, and returns 2n samples.
        prefix: If given, ``signal`` is a train ``[..., blocks, n]``, each block after a prefix of
            so many samples. The targets ``[..., targets]`` keep their delays; their phases run on.
    """
    if acf == "periodic":
        warn_unless_cyclic(afdm, "matched_filter finds this echo only if it is given afdm")
    return reflect(afdm, signal, targets, acf, prefix)


def reflect(
    afdm: Modulator, signal: Tensor, targets: Paths, acf: str, prefix: int | None = None
) -> Tensor:
    """Return the :func:`echo`, for a caller whose filter knows the prefix."""
    n = afdm.n
    check.blocks("signal", signal, n)
    length = n * ACF_PADDING[check.choice("acf", acf, ACF_PADDING)]
    if (reach := targets.max_delay - 2 * targets.bulk_delay) >= n:
        raise ValueError(f"a target's delay is {reach}, but must be below n={n}")
    if prefix is not None:
        starts = train_starts(signal, prefix, acf).unsqueeze(-1).to(targets.dopplers)
        if reach > prefix:
            raise SettingError(f"`prefix` is {prefix} samples, but a target's delay is {reach}")
        parts = targets.gains, targets.delays, targets.dopplers
        gains, delays, dopplers = (part.unsqueeze(-2) for part in parts)
        targets = Paths(gains * phasor(-2 * math.pi * dopplers * starts), delays, dopplers)
    batch = signal.shape[:-1]
    batch = check.common_shape("the targets", targets.delays.shape[:-1], "the batch", batch)
    sent = afdm.add_prefix(signal, n) if acf == "periodic" else pad(signal, (n, n))
    k = torch.arange(n, n + length, device=signal.device)
    delays, sent = targets.delays.to(signal.device).unsqueeze(-1), sent.unsqueeze(-2)
    if targets.bulk_delay:
        sent = advance(sent, -(delays % 1))
    sources = (k - delays.long()).expand(*batch, -1, -1)
    delayed = sent.expand(*sources.shape[:-1], -1).gather(-1, sources)
    return (_gains_over_time(targets, n, length).to(signal) * delayed).sum(-2)


def train_starts(signal: Tensor, prefix: int, acf: str) -> Tensor:
    """Return when each block of a train ``[..., blocks, n]`` begins, in units of n samples."""
    if signal.ndim < 2 or acf != "periodic":
        raise ValueError("with a prefix, signal must be a train [..., blocks, n], and acf periodic")
    blocks, n = signal.shape[-2:]
    period = 1 + check.integer("prefix", prefix, 0, n) / n
    return period * torch.arange(blocks, dtype=torch.float64, device=signal.device)


def matched_filter(
    received: Tensor, signal: Tensor, acf: str = "periodic", afdm: Modulator | None = None
) -> Tensor:
    """Return ``sum_i received[i] conj(sent[i - k])`` for delays k below n, complex ``[..., n]``.

    Args:
        received: Complex ``[..., n]``, or longer if ``acf`` is ``"aperiodic"``.
        signal: The blocks that were sent, complex ``[..., n]``.
        acf: What was sent before each block: a prefix if ``"periodic"``, else silence.
        afdm: The modulator, whose c1 sets the phase of that prefix. None takes it to be cyclic,
            which it is only if both ``2 n c1`` and ``c1 n^2`` are whole.
    """
    check.blocks("signal", signal)
    check.blocks("received", received)
    check.choice("acf", acf, ACF_PADDING)
    n, length = signal.shape[-1], received.shape[-1]
    if length < n or (acf == "periodic" and length > n):
        raise ValueError(f"received has {length} samples, which a {acf} filter of {n} cannot take")
    batch = signal.shape[:-1]
    check.common_shape("the batch of received", received.shape[:-1], "the signal's", batch)
    if acf == "periodic" and afdm is not None and not any(declared(afdm, "is_cyclic")):
        received = pad(received, (n, 0))
        signal = afdm.add_prefix(signal, n)
    return correlate(received, signal, acf)[..., :n]


def ambiguity(
    signal: Tensor,
    dopplers: Tensor | Sequence[float],
    acf: str = "periodic",
    afdm: Modulator | None = None,
) -> Tensor:
    """Return the matched filter's output for a unit target at each shift, over that at rest.

    Args:
        signal: Complex ``[..., n]``.
        dopplers: Shifts in subcarrier spacings, ``[shifts]``, signed as in :class:`Paths`.
        acf: ``"periodic"`` or ``"aperiodic"``.
        afdm: The modulator, as for :func:`matched_filter`.

    Returns:
        Complex ``[..., shifts, n]`` for delays 0 to n - 1. Delay -k at a shift has the magnitude
        of delay k at the opposite shift.
    """
    check.blocks("signal", signal)
    shifts = check.constants("dopplers", dopplers, -math.inf).reshape(-1)
    signal = signal.unsqueeze(-2)
    moving = _gains_over_time(Paths(torch.ones_like(shifts), [0], shifts), signal.shape[-1])
    response = matched_filter(moving.to(signal) * signal, signal, acf, afdm)
    return safe_ratio(response, power(signal).sum(-1, keepdim=True), 0.0)


def _gains_over_time(paths: Paths, n: int, samples: int | None = None) -> Tensor:
    """Return each path's gain at each sample, ``[..., paths, samples]``; n samples by default."""
    k = torch.arange(samples or check.integer("n", n, 1), device=paths.gains.device)
    turns = paths.dopplers.unsqueeze(-1) * k / n
    return paths.gains.unsqueeze(-1) * phasor(-2 * math.pi * turns).to(paths.gains)
