"""How hard an amplifier can be driven within limits on its leakage and its error."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from scipy.optimize import brentq
from torch import Tensor, nn

import torch_afdm.check as check
from torch_afdm.devices import chunk_size
from torch_afdm.jackknife import left_out
from torch_afdm.roles import Amplifier, Modulator, declared, is_wrapper
from torch_afdm.warning import warn
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.metrics import decibels
from torch_afdm.waveform.spectral import fft, ifft, power
from torch_afdm.waveform.transmitter import Adapter
from .amplifier import RappPA, channels
from .memory_polynomial import OVERDRIVEN, MemoryPolynomialPA
from .response import fitted_response

# The range that is searched, in dB.
BACKOFFS = (-9.0, 39.0)
_STRIDE = 3.0
_CACHED_SAMPLES = 2**15
# 3GPP's limits on the EVM (TS 38.104, section 6.5.2).
_EVM = {"qpsk": 0.175, "16qam": 0.125, "64qam": 0.08, "256qam": 0.035}
# By the bits per symbol, whose limit a constellation takes. Beyond these it is the strictest.
_NEAREST = {1: "qpsk", 2: "qpsk", 3: "qpsk", 4: "16qam", 5: "64qam", 6: "64qam"}


class Blocks(NamedTuple):
    """Blocks before the amplifier, and what a receiver expects of them."""

    samples: Tensor  # [blocks, n]
    symbols: Tensor  # [blocks, n]: rotated only if the receiver is told theta
    modulator: Modulator
    frame: Frame

    @classmethod
    def of(cls, transmitter: Adapter, frame: Frame, x: Tensor) -> Self:
        """Send whole blocks of symbols as a link does, which rotates only the data."""
        s, theta = transmitter.send(x, frame)
        return cls(s, transmitter.expected(x, theta), transmitter.modulator, frame)


class Drive(NamedTuple):
    """What an amplifier makes of some blocks.

    Each field is ``[1 + groups]``: for all blocks, and then with each group of them left out.
    """

    power_db: Tensor  # the useful output, over unit power before the back-off
    evm: Tensor  # of the data behind an equalizer: RMS, linear
    aclr_db: Tensor
    unequalized_evm: Tensor

    @classmethod
    def of(cls, sums: Tensor, backoff_db: float = 0.0) -> Self:
        """Return the measures for sums of :func:`band_powers` over blocks, ``[15, ...]``.

        One gain serves all blocks, and the ACLR is that of the worse side.
        """
        (count, *sides), fits = sums[:3], sums[3:].unflatten(0, (3, 4))
        re, im, reference, output = fits.unbind(1)
        useful = (re * re + im * im) / reference
        _, unequalized, evm = (output / useful - 1).clamp(min=1e-14).sqrt()
        aclr_db = decibels(output[0] / torch.maximum(*sides).clamp(min=1e-300))
        return cls(decibels(useful[0] / count) - backoff_db, evm, aclr_db, unequalized)


class Limits(NamedTuple):
    """The least ACLR in dB, and the largest RMS EVM of the equalized data, linear."""

    aclr_db: float
    evm: float

    @classmethod
    def of(cls, aclr_db: float, evm: float | None, constellation: Constellation) -> Self:
        """Return checked limits. Without an EVM, it is 3GPP's for the constellation."""
        evm = _usual_evm(constellation) if evm is None else check.fraction("evm", evm)
        return cls(check.number("aclr_db", aclr_db, 0, 100), evm)

    def margins(self, drive: Drive) -> Tensor:
        """Return by how many dB each limit is met, ``[2, 1 + groups]``."""
        return torch.stack([drive.aclr_db - self.aclr_db, 2 * decibels(self.evm / drive.evm)])


def _usual_evm(constellation: Constellation) -> float:
    name = _NEAREST.get(constellation.bits_per_symbol, "256qam")
    usual = Constellation(name)
    same_size = usual.bits_per_symbol == constellation.bits_per_symbol
    if not same_size or abs(constellation.safe_angle - usual.safe_angle) > 1e-6:
        warn(
            f"our table of 3GPP's EVM limits has no {constellation.name}, so it gets that of "
            f"{name}, {_EVM[name]:.1%}, which may not suit it: evm is the setting to change"
        )
    return _EVM[name]


class _Softer(nn.Module):
    """An amplifier driven softer, as ``pa(g s) / g``."""

    def __init__(self, pa: Amplifier, backoff_db: float) -> None:
        super().__init__()
        self.pa, self.gain = pa, 10 ** (-backoff_db / 20)
        self.memory, self.latency = (sum(declared(pa, name)) for name in ("memory", "latency"))
        self.least_oversampling = max([0, *declared(pa, "least_oversampling")])

    def forward(self, s: Tensor) -> Tensor:
        return self.pa(self.gain * s) / self.gain


def at_backoff(pa: Amplifier, backoff_db: float) -> Amplifier:
    """Return an amplifier driven softer, by its own method if it has one."""
    if not callable(pa):
        raise TypeError(f"pa must be an amplifier such as RappPA(), but is {pa!r}")
    own = [] if is_wrapper(pa) else declared(pa, "at_backoff")  # It would leave the wrapper out.
    return own[0](backoff_db) if own else _Softer(pa, backoff_db)


def backoff_of(pa: RappPA | MemoryPolynomialPA) -> float:
    """Return in dB how far one of our amplifiers saturates above unit power."""
    return pa.ibo_db if isinstance(pa, RappPA) else 20 * math.log10(pa.peak)


def band_powers(pa: Amplifier, blocks: Blocks, rate: int) -> Tensor:
    """Return what a :class:`Drive` needs of each block: ``[15, blocks]``.

    That is its length and its power in both adjacent channels. Then come the sums that fit a gain
    to the whole block, to its data, and to its data behind an equalizer. That equalizer undoes the
    amplifier's response to all these blocks, and nothing that was done before the amplifier.
    """
    modulator, data = blocks.modulator, blocks.frame.extract
    size = chunk_size(blocks.samples.device, modulator.n, _CACHED_SAMPLES)
    spectra, rows = [], []
    for some in blocks.samples.split(size):
        own, *sides = channels(pa, some, rate)
        spectra.append(own)
        rows.append(torch.stack([power(side).double().sum(-1) for side in sides]).cpu())
    leaked, received, rows = torch.cat(rows, -1), torch.cat(spectra), []
    sent = fft(blocks.samples)
    response, fitted = fitted_response(sent, received)
    chunks = (whole.split(size) for whole in (sent, received, blocks.symbols))
    for clean, own, x in zip(*chunks, strict=True):
        error = (own / response - clean) / math.sqrt(1 - fitted)  # with what the fit took of it
        y, equalized = (modulator.demodulate(ifft(part)) for part in (own, clean + error))
        fits = _fit(x, y), _fit(data(x), data(y)), _fit(data(x), data(equalized))
        rows.append(torch.cat(fits).cpu())
    return torch.cat([torch.full_like(leaked[:1], modulator.n), leaked, torch.cat(rows, -1)])


def _fit(wanted: Tensor, y: Tensor) -> Tensor:
    """Return the sums ``[4, blocks]`` that give a least-squares gain, and what it leaves."""
    wanted, y = wanted.to(torch.complex128), y.to(torch.complex128)
    overlap = (wanted.conj() * y).sum(-1)
    return torch.stack([overlap.real, overlap.imag, power(wanted).sum(-1), power(y).sum(-1)])


def drive(pa: Amplifier, backoff_db: float, blocks: Blocks, rate: int) -> Drive:
    """Measure blocks at a back-off in dB."""
    return Drive.of(left_out(band_powers(at_backoff(pa, backoff_db), blocks, rate)), backoff_db)


def evm_and_aclr(sums: Tensor | None, rate: int) -> dict[str, float | None]:
    """Return them in dB for summed band powers. The adjacent channels need a rate of 3 or more."""
    if sums is None:
        return dict.fromkeys(("evm_db", "equalized_evm_db", "aclr_db"))
    found = Drive.of(sums)
    return {
        "evm_db": float(2 * decibels(found.unequalized_evm)),
        "equalized_evm_db": float(2 * decibels(found.evm)),
        "aclr_db": float(found.aclr_db) if rate >= 3 else None,
    }


def least_backoff(
    pa: Amplifier, blocks: Blocks, rate: int, limits: Limits
) -> tuple[float, Drive] | None:
    """Return the least back-off in dB that meets the limits, and the drive there, or None.

    In the drive, each group's power is that at the back-off which its own blocks would need.
    """
    measured = functools.cache(lambda backoff_db: drive(pa, backoff_db, blocks, rate))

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
