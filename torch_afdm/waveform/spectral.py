"""Unitary transforms and band-limited resampling along the last axis."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from .pulses import checked_roll_off, pulse_gains


def fft(signal: Tensor, size: int | None = None) -> Tensor:
    """Return the unitary DFT, after zero-padding to ``size``. An empty batch is allowed."""
    if size is not None and size != signal.shape[-1]:
        signal = pad(signal, (0, size - signal.shape[-1]))
    return torch.fft.fft(signal, norm="ortho") if signal.numel() else signal.clone()


def ifft(spectrum: Tensor) -> Tensor:
    """Return the unitary inverse DFT. An empty batch is allowed."""
    return torch.fft.ifft(spectrum, norm="ortho") if spectrum.numel() else spectrum.clone()


def power(signal: Tensor) -> Tensor:
    """Return ``|signal|^2`` in a form whose gradients are finite at zero."""
    return (signal * signal.conj()).real  # Faster than squaring the two strided parts.


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the real inner product ``[..., 1]`` of real or complex vectors ``[..., n]``."""
    return (a.conj() * b).real.sum(-1, keepdim=True)


def phasor(angle: Tensor) -> Tensor:
    """Return ``exp(j angle)``."""
    return torch.complex(angle.cos(), angle.sin())


def rotate(x: Tensor, theta: Tensor | None) -> Tensor:
    """Return ``x exp(j theta)``. None leaves x as it is."""
    return x if theta is None else x * phasor(theta)


def oversample(signal: Tensor, factor: int, roll_off: float = 0.0) -> Tensor:
    """Interpolate periodic blocks by a pulse. The mean power is kept.

    Without a roll-off this zero-pads their DFT, whose bins are -n/2 to n/2 - 1, and every
    ``factor``-th output sample is an input sample. With one, it repeats the DFT, and weighs it by a
    root raised cosine.

    Args:
        signal: Complex ``[..., n]``.
        factor: Output samples per input sample. At 1 the signal is returned as it is.
        roll_off: From 0 to 1, as a modulator has it.

    Returns:
        Complex ``[..., factor * n]``.
    """
    check.blocks("signal", signal)
    roll_off = checked_roll_off(roll_off)
    if check.integer("oversampling", factor, 1) == 1:
        return signal
    n = signal.shape[-1]
    spectrum = fft(signal) * math.sqrt(factor)
    if roll_off:
        gains = pulse_gains(n, factor, roll_off, signal.device).to(signal.real.dtype)
        return ifft(torch.cat([spectrum] * factor, -1) * gains)
    positive = (n + 1) // 2
    low = pad(spectrum[..., :positive], (0, (factor - 1) * n))
    return ifft(torch.cat([low, spectrum[..., positive:]], -1))


def advance(signal: Tensor, samples: float | Tensor) -> Tensor:
    """Return periodic blocks ``[..., n]`` earlier by any fraction or number of samples."""
    turns = samples * torch.fft.fftfreq(signal.shape[-1], dtype=torch.float64, device=signal.device)
    return ifft(fft(signal) * phasor(2 * math.pi * turns).to(signal))


def in_band(spectrum: Tensor, n: int, roll_off: float = 0.0) -> Tensor:
    """Return the DFT ``[..., n]`` that the matched filter and sampling leave of a longer one."""
    factor = spectrum.shape[-1] // n
    if not roll_off or factor == 1:
        return torch.cat([spectrum[..., : (n + 1) // 2], spectrum[..., -(n // 2) :]], -1)
    gains = pulse_gains(n, factor, roll_off, spectrum.device).to(spectrum.real.dtype)
    return spectrum[..., :n] * gains[:n] + spectrum[..., -n:] * gains[-n:]


def decimate(signal: Tensor, factor: int, roll_off: float = 0.0) -> Tensor:
    """Undo :func:`oversample` by the pulse's matched filter, and return ``[..., n]``."""
    if factor == 1:
        return signal
    return ifft(in_band(fft(signal), signal.shape[-1] // factor, roll_off) / math.sqrt(factor))
