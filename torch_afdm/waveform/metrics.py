"""Peak power and autocorrelation of time-domain blocks."""

import math

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from .spectral import fft, ifft, oversample, power

# A correlation by DFT is periodic on n points, and aperiodic on twice as many.
ACF_PADDING = {"periodic": 1, "aperiodic": 2}


def decibels(ratio: Tensor) -> Tensor:
    """Return a power ratio in dB."""
    return 10 * ratio.log10()


def safe_ratio(numerator: Tensor, denominator: Tensor, fallback: float) -> Tensor:
    """Divide by a non-negative tensor, with ``fallback`` and finite gradients where it is zero."""
    silent = denominator == 0
    return torch.where(silent, fallback, numerator / torch.where(silent, 1.0, denominator))


def papr_db(signal: Tensor, oversampling: int = 1, roll_off: float = 0.0) -> Tensor:
    """Return the peak-to-average power ratio of each block in dB; 0 for a silent block.

    Args:
        signal: Complex ``[..., n]``.
        oversampling: Above 1, the peaks between the samples count too.
        roll_off: That of the modulator's pulse, which shows only above an oversampling of 1.

    Example:
        >>> papr_db(torch.tensor([2, 0, 0, 0], dtype=torch.cfloat))
        tensor(6.0206)
    """
    samples = power(oversample(signal, oversampling, roll_off))
    return decibels(safe_ratio(samples.amax(-1), samples.mean(-1), 1.0))


def stream_papr_db(frames: Tensor, blocks: Tensor, oversampling: int, roll_off: float) -> Tensor:
    """Return each frame's PAPR in dB, ``[frames]``, once a radio has interpolated them in a row.

    Its pulse mixes the ends of neighbouring frames, which a periodic block never sees.
    ``frames`` are the ``blocks`` with their guards; peaks are set against the blocks' mean power.
    """
    stream = oversample(frames.flatten(), oversampling, roll_off)
    samples = power(stream).unflatten(0, (len(frames), -1))
    return decibels(safe_ratio(samples.amax(-1), power(blocks).mean(-1), 1.0))


def cross_spectrum(signal: Tensor, reference: Tensor, acf: str) -> Tensor:
    """Return the unitary DFT of ``sum_i signal[i + k] conj(reference[i])`` over k."""
    length = signal.shape[-1]
    size = length if acf == "periodic" else length + reference.shape[-1]
    return fft(signal, size) * (fft(reference, size).conj() * math.sqrt(size))


def autocorrelation(signal: Tensor, acf: str = "periodic") -> Tensor:
    """Return ``r[k] = sum_i conj(s[i]) s[i + k]`` for lags 0 to n - 1, complex ``[..., n]``.

    Args:
        signal: Complex ``[..., n]``.
        acf: ``"periodic"`` for a cyclic prefix, ``"aperiodic"`` for zero padding. For any other
            prefix, see :func:`ambiguity`.
    """
    check.blocks("signal", signal)
    spectrum = cross_spectrum(signal, signal, check.choice("acf", acf, ACF_PADDING))
    return ifft(spectrum)[..., : signal.shape[-1]]


def sidelobes(signal: Tensor, acf: str = "periodic") -> Tensor:
    """Return ``|r[k] / r[0]|^2`` for lags 1 to n - 1, as linear power ratios ``[..., n - 1]``.

    A silent block gives zeros. The arguments are those of :func:`autocorrelation`.
    """
    lobes = power(autocorrelation(signal, acf))
    return safe_ratio(lobes[..., 1:], lobes[..., :1], 0.0)


def normalised(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return blocks at unit mean power, and their RMS ``[..., 1]``; 1 for a silent block."""
    # Dividing by the peak first keeps the squares from overflowing or vanishing.
    peak = torch.view_as_real(x.detach()).abs().flatten(-2).amax(-1, keepdim=True)
    silent = peak < torch.finfo(peak.dtype).tiny
    peak = torch.where(silent, 1.0, peak)
    x = x * torch.where(silent, 0.0, peak.reciprocal())
    rms = torch.where(silent, 1.0, power(x).mean(-1, keepdim=True)).sqrt()
    return x * rms.reciprocal(), peak * rms
