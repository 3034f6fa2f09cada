"""How hard an amplifier can be driven within limits on its leakage and its error."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from scipy.optimize import brentq, minimize_scalar
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.backoff import at_backoff
from torch_afdm.amplifiers.memory_polynomial import OVERDRIVEN
from torch_afdm.amplifiers.output import amplify
from torch_afdm.arguments.warning import warn
from torch_afdm.numerics.jackknife import left_out
from torch_afdm.parts.roles import Amplifier
from torch_afdm.waveform.channel_plan import ChannelPlan, aclr_of
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.metrics import decibels
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import fft
from .band_powers import BandPowers, band_powers
from .chain import Transmission

# The range that is searched, in dB.
BACKOFFS = (-9.0, 39.0)
_STRIDE, _TOLERANCE, _SECANTS = 3.0, 2e-3, 5
# The search starts on so many symbols, and to this tolerance in dB.
_ROUGH_SYMBOLS, _ROUGH_TOLERANCE = 2**14, 0.05
# Two back-offs that lie so far apart give a slope.
_NEAR_DB = 0.01, 0.3
# 3GPP's limits on the EVM (TS 38.104, section 6.5.2).
_EVM = {"qpsk": 0.175, "16qam": 0.125, "64qam": 0.08, "256qam": 0.035}
# By the bits per symbol, whose limit a constellation takes. Beyond these it is the strictest.
_NEAREST = {1: "qpsk", 2: "qpsk", 3: "qpsk", 4: "16qam", 5: "64qam", 6: "64qam"}


class Drive(NamedTuple):
    """What an amplifier makes of some blocks.

    Each field is ``[1 + groups]``: for all blocks, and then with each group of them left out.
    """

    power_db: Tensor  # the useful output, over unit power before the back-off
    evm: Tensor  # of the data behind an equalizer: RMS, linear
    aclr_db: Tensor
    unequalized_evm: Tensor

    @classmethod
    def of(cls, sums: BandPowers, backoff_db: float = 0.0) -> Self:
        """Return the measures for sums over blocks.

        One gain serves all blocks, and the ACLR is that of the worse side.
        """
        leaked = torch.maximum(sums.below, sums.above).clamp(min=1e-300)
        return cls(
            power_db=decibels(sums.whole.useful / sums.samples) - backoff_db,
            evm=sums.equalized.evm,
            aclr_db=decibels(sums.own / leaked),
            unequalized_evm=sums.data.evm,
        )


class Limits(NamedTuple):
    """The least ACLR in dB, and the largest RMS EVM of the equalized data, linear."""

    aclr_db: float
    evm: float
    occupancy: float | None = None  # of the channels, for the ACLR; None has the pulses touch

    @classmethod
    def of(
        cls,
        aclr_db: float,
        evm: float | None,
        constellation: Constellation,
        occupancy: float | None = None,
    ) -> Self:
        """Return checked limits. Without an EVM, it is 3GPP's for the constellation."""
        evm = _usual_evm(constellation) if evm is None else check.fraction("evm", evm)
        return cls(check.number("aclr_db", aclr_db, 0, 100), evm, occupancy)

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
            f"{name}, {_EVM[name]:.1%}, which may not suit it: `evm` is the setting to change"
        )
    return _EVM[name]


def drive(
    pa: Amplifier, backoff_db: float, sent: Transmission, rate: int, occupancy: float | None
) -> Drive:
    """Measure blocks at a back-off in dB."""
    powers = band_powers(at_backoff(pa, backoff_db), sent, rate, occupancy)
    return Drive.of(powers.reduced(left_out), backoff_db)


def evm_and_aclr(sums: BandPowers | None) -> dict[str, float | None]:
    """Return them in dB for summed band powers. The ACLR is None if their rate was too low."""
    if sums is None:
        return dict.fromkeys(("evm_db", "equalized_evm_db", "aclr_db"))
    found = Drive.of(sums)
    return {
        "evm_db": float(2 * decibels(found.unequalized_evm)),
        "equalized_evm_db": float(2 * decibels(found.evm)),
        "aclr_db": None if found.aclr_db.isnan() else float(found.aclr_db),
    }


def least_backoff(
    pa: Amplifier, sent: Transmission, rate: int, limits: Limits
) -> tuple[float, Drive] | None:
    """Return the least back-off in dB that meets the limits, and the drive there, or None.

    In the drive, each group's power is that at the back-off which its own blocks would need.
    """
    modulator = sent.chain.modulator
    plan = ChannelPlan.of(modulator.n, rate, roll_off_of(modulator), limits.occupancy).checked()
    measured = functools.cache(lambda db: drive(pa, db, sent, rate, limits.occupancy))

    def margins(backoff_db: float) -> list[float]:
        return limits.margins(measured(backoff_db))[:, 0].tolist()

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", OVERDRIVEN)  # The search tries such levels on its way.
        start_db, slope = _rough_crossing(pa, sent.clean, plan, limits.aclr_db)
        low_db = _crossing_near(lambda db: margins(db)[0], start_db, slope)
        if low_db is None or (backoff_db := _lowest_within(margins, low_db)) is None:
            return None
        is_near = _NEAR_DB[0] < abs(start_db - backoff_db) < _NEAR_DB[1]
        beside = measured(start_db if is_near else backoff_db + 0.1)
    found = measured(backoff_db)
    binding = int(limits.margins(found)[:, 0].argmin())
    here, there = (limits.margins(d)[binding] for d in (found, beside))
    slope = float((beside.power_db[0] - found.power_db[0]) / (there[0] - here[0]))
    return backoff_db, found._replace(power_db=found.power_db - slope * (here - here[0]))


def _rough_crossing(
    pa: Amplifier, clean: Tensor, plan: ChannelPlan, aclr_db: float
) -> tuple[float, float]:
    """Return a back-off in dB at which the first blocks just meet the ACLR, and its slope there."""
    few = clean[: max(16, _ROUGH_SYMBOLS // plan.n)]

    @functools.cache
    def margin(backoff_db: float) -> float:
        output = amplify(at_backoff(pa, backoff_db), few, plan.rate, plan.roll_off)
        return float(aclr_of(plan.powers(fft(output)).sum(-1)).clamp(max=300)) - aclr_db

    if (found := first_crossing(margin, 6.0, BACKOFFS, _ROUGH_TOLERANCE)) is None:
        return 6.0, 0.0
    return found, (margin(found) - margin(found - 0.1)) / 0.1


def _crossing_near(rising: Callable[[float], float], start: float, slope: float) -> float | None:
    """Return what :func:`first_crossing` does for a back-off, by the secant method if it can."""
    here = start
    for _ in range(_SECANTS):
        if not slope > 0 or abs(excess := rising(here) / slope) > _STRIDE:
            break
        if 0 <= excess <= 2 * _TOLERANCE:
            return here
        here, last = here - excess + _TOLERANCE, here
        slope = (rising(here) - rising(last)) / (here - last)
    return first_crossing(rising, 6.0, BACKOFFS, _TOLERANCE)


def _lowest_within(margins: Callable[[float], list[float]], low: float) -> float | None:
    """Return the least back-off in dB with no margin below zero, given the least for the ACLR."""

    def worst(backoff_db: float) -> float:
        return min(margins(backoff_db))

    if worst(low) >= 0:
        return low
    if (found := first_crossing(worst, low, BACKOFFS, _TOLERANCE)) is not None:
        return found
    # A design that counts on the amplifier to cut its peaks errs more at a larger back-off. It may
    # meet both limits only in a window that is narrower than a stride.
    window = low, low + _STRIDE
    if worst(window[1]) > worst(window[1] - 0.05):  # It is still rising, and has no peak here.
        return None
    best = minimize_scalar(lambda db: -worst(db), bounds=window, options={"xatol": 0.05})
    return None if best.fun > 0 else brentq(worst, low, best.x, xtol=_TOLERANCE) + _TOLERANCE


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
