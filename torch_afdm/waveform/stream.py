"""Blocks in a row, as a radio sends them, and what their edges leak."""

import math

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from .afdm import AFDM, framed, warn_unless_cyclic
from .metrics import decibels, safe_ratio
from .spectral import fft, oversample, power


def to_stream(
    afdm: AFDM, signal: Tensor, prefix: int, *, oversampling: int = 1, window: int = 0
) -> Tensor:
    """Return blocks in a row, each interpolated and behind its prefix, with windowed edges.

    Each block gets ``window`` samples of cyclic suffix, which fall as a raised cosine while the
    next prefix rises. No peak grows, and the channel has that many fewer samples of prefix. The
    last block's suffix lies under the first block's prefix, so the stream can be played in a loop.

    Args:
        afdm: The modulator.
        signal: Blocks without a prefix, complex ``[..., blocks, n]``.
        prefix: Its length, in samples before oversampling.
        oversampling: Output samples per sample of a block.
        window: The length of the ramps, in samples before oversampling, up to ``prefix``.

    Returns:
        Complex ``[..., blocks * oversampling * (prefix + n)]``.

    Example:
        >>> import torch_afdm as ta
        >>> afdm = AFDM()
        >>> s = afdm(ta.Constellation().sample(500, 64))
        >>> plain, smooth = (to_stream(afdm, s, 16, oversampling=4, window=w) for w in (0, 8))
        >>> bool(stream_aclr_db(afdm, plain, 4) < 31), bool(stream_aclr_db(afdm, smooth, 4) > 52)
        (True, True)
    """
    check.blocks("signal", signal, afdm.n)
    check.integer("window", window, 0, check.integer("prefix", prefix, 0, afdm.n))
    signal = torch.atleast_2d(signal)
    return windowed(afdm, signal, signal.roll(1, -2), prefix, window, oversampling).flatten(-2)


def windowed(afdm: AFDM, s: Tensor, before: Tensor, prefix: int, window: int, rate: int) -> Tensor:
    """Return the rows ``[..., rate * (prefix + n)]`` of a stream, given the block before each."""
    rows = framed(afdm, s, prefix, "periodic", rate)
    if not (length := rate * window):
        return rows
    warn_unless_cyclic(afdm, "it meets its block with a step that no window smooths")
    times = (torch.arange(length, dtype=torch.float64) + 0.5) / length
    rising = (math.pi / 2 * times).sin().square().to(rows.real)
    edge = rising * rows[..., :length] + (1 - rising) * oversample(before, rate)[..., :length]
    return torch.cat([edge, rows[..., length:]], -1)


def stream_aclr_db(afdm: AFDM, stream: Tensor, oversampling: int, occupancy: float = 0.9) -> Tensor:
    """Return a looped stream's power in its band over that in the worse adjacent one, in dB.

    Args:
        afdm: The modulator, on whose subcarriers the band is centred.
        stream: Complex ``[..., samples]``, as from :func:`to_stream`, or behind an amplifier.
        oversampling: Its sample rate over the signal's bandwidth, at least 3.
        occupancy: The bandwidth over the spacing of the channels. All three bands are as wide as
            the signal.

    Returns:
        ``[...]``.
    """
    check.blocks("stream", stream)
    check.integer("oversampling", oversampling, 3)
    return aclr_of(channel_powers(stream, afdm.n, oversampling, occupancy))


def channel_powers(stream: Tensor, n: int, rate: int, occupancy: float) -> Tensor:
    """Return the energy in a stream's own band, the one below and the one above: ``[3, ...]``."""
    # Further out, a band would fold back onto the signal's own.
    spacing = 1 / check.number("occupancy", occupancy, 1 / (rate - 1), 1)
    spectrum = power(fft(stream)).double()
    places = rate * torch.fft.fftfreq(stream.shape[-1], dtype=torch.float64, device=stream.device)
    lowest = -(n // 2 + 0.5) / n  # Half a spacing below the lowest subcarrier.
    bands = ((places - lowest - centre) % rate < 1 for centre in (0, -spacing, spacing))
    return torch.stack([(spectrum * band).sum(-1) for band in bands])


def aclr_of(powers: Tensor) -> Tensor:
    """Return the ACLR in dB for :func:`channel_powers`, or for their sums."""
    return decibels(safe_ratio(powers[0], powers[1:].amax(0), math.inf))
