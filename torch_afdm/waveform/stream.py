"""Blocks in a row, as a radio sends them, and what their edges leak."""

import math

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.parts.roles import Modulator
from .channel_plan import ChannelPlan, aclr_of
from .prefixes import framed, warn_unless_cyclic
from .pulses import roll_off_of
from .spectral import fft, oversample


def to_stream(
    afdm: Modulator, signal: Tensor, prefix: int, *, oversampling: int = 1, window: int = 0
) -> Tensor:
    """Return blocks in a row, each shaped by the pulse and behind its prefix, with windowed edges.

    Each block gets ``window`` samples of cyclic suffix, which fall as a raised cosine while the
    next prefix rises. No peak grows, and the channel has that many fewer samples of prefix. The
    last block's suffix lies under the first block's prefix, so the stream can be played in a loop.

    Args:
        afdm: The modulator.
        signal: Blocks without a prefix, complex ``[..., blocks, n]``.
        prefix: Its length, in samples before oversampling.
        oversampling: Output samples per sample of a block. At 1 the pulse is left to the radio.
        window: The length of the ramps, in samples before oversampling, up to ``prefix``.

    Returns:
        Complex ``[..., blocks * oversampling * (prefix + n)]``.

    Example:
        >>> import torch_afdm as ta
        >>> afdm = ta.AFDM()
        >>> s = afdm(ta.Constellation().sample(500, 64))
        >>> plain, smooth = (to_stream(afdm, s, 16, oversampling=4, window=w) for w in (0, 8))
        >>> bool(stream_aclr_db(afdm, plain, 4) < 31), bool(stream_aclr_db(afdm, smooth, 4) > 52)
        (True, True)
    """
    check.blocks("signal", signal, afdm.n)
    check.integer("window", window, 0, check.integer("prefix", prefix, 0, afdm.n))
    signal = torch.atleast_2d(signal)
    return windowed(afdm, signal, signal.roll(1, -2), prefix, window, oversampling).flatten(-2)


def windowed(
    afdm: Modulator, s: Tensor, before: Tensor, prefix: int, window: int, rate: int
) -> Tensor:
    """Return the rows ``[..., rate * (prefix + n)]`` of a stream, given the block before each."""
    rows = framed(afdm, s, prefix, "periodic", rate)
    if not (length := rate * window):
        return rows
    warn_unless_cyclic(afdm, "it meets its block with a step that no window smooths")
    times = (torch.arange(length, dtype=torch.float64) + 0.5) / length
    rising = (math.pi / 2 * times).sin().square().to(rows.real)
    suffix = oversample(before, rate, roll_off_of(afdm))[..., :length]
    edge = rising * rows[..., :length] + (1 - rising) * suffix
    return torch.cat([edge, rows[..., length:]], -1)


def stream_aclr_db(
    afdm: Modulator, stream: Tensor, oversampling: int, occupancy: float = 0.9
) -> Tensor:
    """Return a looped stream's power in its band over that in the worse adjacent one, in dB.

    Args:
        afdm: The modulator, whose matched filter measures all three bands.
        stream: Complex ``[..., samples]``, as from :func:`to_stream`, or behind an amplifier.
        oversampling: Its sample rate over the blocks', at least 3.
        occupancy: The blocks' sample rate over the spacing of the channels.

    Returns:
        ``[...]``.
    """
    check.blocks("stream", stream)
    check.integer("oversampling", oversampling, 3)
    plan = ChannelPlan.of(afdm.n, oversampling, roll_off_of(afdm), occupancy).checked()
    return aclr_of(plan.powers(fft(stream)))
