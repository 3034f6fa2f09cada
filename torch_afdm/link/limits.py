"""How hard an amplifier can be driven within limits on its leakage and its error."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor, nn

from torch_afdm.checks import check_fraction, check_number
from torch_afdm.link.amplifier import Amplifier, RappPA, amplify
from torch_afdm.link.memory_polynomial import OVERDRIVEN
from torch_afdm.waveform.metrics import decibels
from torch_afdm.waveform.spectral import fft, in_band, power

# The range that is searched, in dB.
BACKOFFS = (-9.0, 39.0)
_STRIDE, _GROUPS = 3.0, 16
_CHUNK = 2**15


class Drive(NamedTuple):
    """What an amplifier makes of some blocks.

    Each field is ``[1 + groups]``: for all blocks, and then with each group of them left out.
    """

    power_db: Tensor  # the useful output, over the signal's power before the back-off
    evm: Tensor  # RMS, linear
    aclr_db: Tensor


class Limits(NamedTuple):
    """The least ACLR in dB, and the largest RMS EVM, linear."""

    aclr_db: float
    evm: float

    def checked(self) -> "Limits":
        """Return these limits if they are numbers within their ranges."""
        return Limits(
            check_number("aclr_db", self.aclr_db, 0, 100), check_fraction("evm", self.evm)
        )

    def margins(self, drive: Drive) -> Tensor:
        """Return by how many dB each limit is met, ``[2, 1 + groups]``."""
        return torch.stack([drive.aclr_db - self.aclr_db, 2 * decibels(self.evm / drive.evm)])


class _Softer(nn.Module):
    """Any amplifier, as ``pa(g s) / g``."""

    def __init__(self, pa: Amplifier, backoff_db: float) -> None:
        super().__init__()
        self.pa, self.gain = pa, 10 ** (-backoff_db / 20)
        for name in ("memory", "latency", "least_oversampling"):
            setattr(self, name, getattr(pa, name, 0))

    def forward(self, s: Tensor) -> Tensor:
        return self.pa(self.gain * s) / self.gain


def at_backoff(pa: Amplifier, backoff_db: float) -> Amplifier:
    """Return an amplifier driven softer, by its own method if it has one."""
    if not callable(pa):
        raise TypeError(f"pa must be an amplifier such as RappPA(), but is {pa!r}")
    return pa.at_backoff(backoff_db) if hasattr(pa, "at_backoff") else _Softer(pa, backoff_db)


def backoff_of(pa: Any) -> float:
    """Return in dB how far one of our amplifiers saturates above unit power."""
    return pa.ibo_db if isinstance(pa, RappPA) else 20 * math.log10(pa.peak)


def drive(pa: Amplifier, backoff_db: float, sent: Tensor, wanted: Tensor, rate: int) -> Drive:
    """Measure blocks ``[blocks, n]`` against the wanted ones, after one gain for all.

    Powers are summed over the blocks, and the ACLR is that of the worse side.
    """
    softer, n, rows = at_backoff(pa, backoff_db), sent.shape[-1], []
    size = max(1, _CHUNK // n)
    for blocks, expected in zip(sent.split(size), fft(wanted).split(size), strict=True):
        spectrum = fft(amplify(softer, blocks, rate)) / math.sqrt(rate)
        own, lower, upper = (in_band(spectrum.roll(k, -1), n) for k in (0, n, -n))
        own, expected = own.to(torch.complex128), expected.to(torch.complex128)
        overlap = expected.conj() * own
        parts = (overlap.real, overlap.imag, *map(power, (expected, own, lower, upper)))
        rows.append(torch.stack([part.sum(-1).double() for part in parts]).cpu())
    re, im, reference, output, *sides = left_out(torch.cat(rows, -1))
    useful = (re * re + im * im) / reference
    evm = (output / useful - 1).clamp(min=1e-14).sqrt()
    leaked = torch.maximum(*sides).clamp(min=1e-300)
    return Drive(decibels(useful / reference) - backoff_db, evm, decibels(output / leaked))


def least_backoff(
    pa: Amplifier, sent: Tensor, wanted: Tensor, rate: int, limits: Limits
) -> tuple[float, Drive] | None:
    """Return the least back-off in dB that meets the limits, and the drive there, or None.

    In the drive, each group's power is that at the back-off which its own blocks would need.
    """
    measured = functools.cache(lambda backoff_db: drive(pa, backoff_db, sent, wanted, rate))

    def margin(backoff_db: float) -> float:
        return float(limits.margins(measured(backoff_db))[:, 0].min())

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", OVERDRIVEN)  # The search tries such levels on its way.
        if (backoff_db := first_crossing(margin, 6.0, BACKOFFS, 2e-3)) is None:
            return None
        beyond = measured(backoff_db + 0.1)
    found = measured(backoff_db)
    binding = int(limits.margins(found)[:, 0].argmin())
    here, there = (limits.margins(d)[binding] for d in (found, beyond))
    slope = (beyond.power_db[0] - found.power_db[0]) / (there[0] - here[0])
    return backoff_db, found._replace(power_db=found.power_db - slope * (here - here[0]))


def first_crossing(
    rising: Callable[[float], float], start: float, ends: tuple[float, float], tolerance: float
) -> float | None:
    """Return a level in dB just above that at which a function turns positive; None if none is."""
    rising = functools.cache(rising)
    step = -_STRIDE if rising(start) >= 0 else _STRIDE
    while (rising(start + step) >= 0) == (step < 0):
        if not ends[0] < (start := start + step) < ends[1]:
            return start if step < 0 else None
    return brentq(rising, start, start + step, xtol=tolerance) + tolerance


def left_out(values: Tensor) -> Tensor:
    """Return the sum over the blocks ``[..., blocks]``, and then without each group of them."""
    groups = values.tensor_split(min(_GROUPS, values.shape[-1]), -1)
    sums = torch.stack([group.sum(-1) for group in groups], -1)
    return torch.cat([sums.sum(-1, keepdim=True), sums.sum(-1, keepdim=True) - sums], -1)


def standard_error(estimates: Tensor) -> Tensor:
    """Return the jackknife's, for estimates ``[..., 1 + groups]`` from :func:`left_out`."""
    return (estimates[..., 1:].var(-1, correction=0) * (estimates.shape[-1] - 2)).sqrt()
