"""What an amplifier's captures show before any model is fitted. They are ``[records, samples]``."""

import math

import numpy as np
import torch
from numpy.polynomial import Legendre
from torch import Tensor
from torch.nn.functional import pad

from torch_afdm.waveform.spectral import advance, fft, ifft, phasor, power

# Samples at each end that a fractional shift spoils, since it cannot see past them.
_EDGE = 32
_SEGMENT = 4096
# The carrier's phase is read in stretches of so many samples or more, and fitted up to a degree.
_STRETCH, _STRETCHES, _DEGREE = 128, 64, 8


def bulk_delay(given: Tensor, wanted: Tensor) -> float:
    """Return the lag, in samples, at which the output is most like a multiple of the input."""
    peak = _whole_delay(given, wanted)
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


def carrier_phase(expected: Tensor, wanted: Tensor, delay: float) -> Tensor:
    """Return the slow phase, in radians, by which the output leads what is expected of it.

    It is a frequency offset and a polynomial, in each record, about a mean of zero.
    """
    length = wanted.shape[-1]
    product = advance(pad(expected, (0, length)), -delay)[:, :length].conj() * wanted
    spectrum = power(fft(product, 4 * length)).sum(0)
    cycles = torch.fft.fftfreq(4 * length, dtype=torch.float64)[int(spectrum.argmax())]
    times = torch.arange(length, dtype=torch.float64, device=wanted.device)
    ramp = 2 * math.pi * float(cycles) * times
    count = min(max(length // _STRETCH, 2), _STRETCHES)
    parts = (product * phasor(-ramp)).tensor_split(count, -1)
    sums = torch.stack([part.sum(-1) for part in parts], -1).cpu().numpy()
    middles = [float(part.mean()) for part in times.tensor_split(count)]
    degree = min((count + 1) // 2, _DEGREE)
    places = times.cpu().numpy()
    curves = []
    for angles, weights in zip(np.unwrap(np.angle(sums)), np.abs(sums) ** 0.5, strict=True):
        curve = Legendre.fit(middles, angles, degree, w=weights + 1e-6 * (weights.max() or 1))
        curves.append(torch.from_numpy(curve(places)))
    phase = ramp + torch.stack(curves).to(ramp)
    return phase - phase.mean()


def drifting_delay(given: Tensor, wanted: Tensor) -> int:
    """Return the whole lag between the captures, however fast their carriers drift apart."""
    # A frequency offset turns each product of two neighbours by the same angle.
    products = [side[:, 1:] * side[:, :-1].conj() for side in (given, wanted)]
    return _whole_delay(*(part - part.mean(-1, keepdim=True) for part in products))


def _whole_delay(given: Tensor, wanted: Tensor) -> int:
    length = given.shape[-1]
    cross = (fft(wanted, 2 * length) * fft(given, 2 * length).conj()).sum(0)
    return (int(ifft(cross).abs().argmax()) + length) % (2 * length) - length


def bandwidth(given: Tensor) -> float:
    """Return the width of the band that holds 99% of the power, over the sample rate."""
    size = min(given.shape[-1], _SEGMENT)
    taper = torch.hann_window(size, dtype=torch.float64, device=given.device)
    spectrum = power(fft(given.unfold(-1, size, max(size // 2, 1)) * taper)).sum((0, 1))
    below = torch.fft.fftshift(spectrum).cumsum(0) / spectrum.sum()
    return (int(((below > 0.005) & (below < 0.995)).sum()) + 1) / size
