"""What an amplifier's captures show before any model is fitted. They are ``[records, samples]``."""

import math

import torch
from torch import Tensor

from torch_afdm.waveform.spectral import advance, fft, ifft, power

# Samples at each end that a fractional shift spoils, since it cannot see past them.
_EDGE = 32
_SEGMENT = 4096


def bulk_delay(given: Tensor, wanted: Tensor) -> float:
    """Return the lag, in samples, at which the output is most like a multiple of the input."""
    length = given.shape[-1]
    cross = (fft(wanted, 2 * length) * fft(given, 2 * length).conj()).sum(0)
    peak = (int(ifft(cross).abs().argmax()) + length) % (2 * length) - length
    # With that lag taken out, the ends of the records no longer tilt the peak.
    given, wanted = aligned(given, wanted, peak)
    taper = torch.hann_window(given.shape[-1] + 2, False, dtype=torch.float64)[1:-1].to(given)
    cross = (fft(wanted * taper) * fft(given * taper).conj()).sum(0)
    turns = 2j * math.pi * torch.fft.fftfreq(len(cross), dtype=torch.float64).to(cross)
    fraction = 0.0
    for step in (0.1, 0.01, 0.001):
        trials = [fraction + step * k for k in range(-6, 7)]
        fraction = max(trials, key=lambda lag: float((cross * (turns * lag).exp()).sum().abs()))
    return round(peak + fraction, 3)


def aligned(given: Tensor, wanted: Tensor, delay: float) -> tuple[Tensor, Tensor]:
    """Return the parts of input and output that overlap once the output's delay is removed."""
    whole = round(delay)
    count = given.shape[-1] - abs(whole)
    given, wanted = given[:, max(-whole, 0) :][:, :count], wanted[:, max(whole, 0) :][:, :count]
    if delay == whole:
        return given, wanted
    edge = min(_EDGE, count // 8)
    return given[:, edge : count - edge], advance(wanted, delay - whole)[:, edge : count - edge]


def bandwidth(given: Tensor) -> float:
    """Return the width of the band that holds 99% of the power, over the sample rate."""
    size = min(given.shape[-1], _SEGMENT)
    taper = torch.hann_window(size, dtype=torch.float64, device=given.device)
    spectrum = power(fft(given.unfold(-1, size, max(size // 2, 1)) * taper)).sum((0, 1))
    below = torch.fft.fftshift(spectrum).cumsum(0) / spectrum.sum()
    return (int(((below > 0.005) & (below < 0.995)).sum()) + 1) / size
