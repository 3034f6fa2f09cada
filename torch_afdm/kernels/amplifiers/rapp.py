"""Rapp's amplifier: one branch, without a filter."""

import math

import numpy as np

from ..elementary import exp, log, phasor, power, wrap
from ..jit import inlined, linked
from ..lanes import Lanes, absolute, conj, maximum, minimum, pair, real, splat, sqrt, where
from ..layout import Needs
from ..rows import after
from ..structs import call
from ..work import REFERENCE, deposit, slot_at, work_at
from . import LIMITER_SMOOTHNESS
from .bands import Bands, amplitude_of, gather, own_rows, scatter

_TINY, _HUGE = 1e-19, 1e18


def prepare(
    bands: Bands, saturation: float, smoothness: float, knee: float, order: float, phase: float
) -> Needs:
    """Saturation and knee are input powers. The scratch rows keep each gain and its slope."""
    numbers = [math.log(saturation), smoothness, math.log(knee), order / 2, phase]
    responses = np.ones((1, len(bands.frequencies)))
    return bands.needs(evaluate, responses, 1 + 2 * bands.oversampling, numbers)


@linked
def evaluate(address: int, own: int, mode: int) -> None:
    work, slot = work_at(address), slot_at(own)
    rows = work.rows
    numbers = slot.numbers
    signal, slope = slot.signal, slot.time_slope
    samples = own_rows(work, slot)
    gains = after(samples, rows)
    slopes = after(gains, slot.oversampling * rows)
    level = 2 * log(amplitude_of(work, slot))
    saturation = level - numbers[3]
    smoothness = numbers[4]
    knee = level - numbers[5]
    root = -0.5 / smoothness
    order = numbers[6]
    final_phase = numbers[7]
    # The usual exponents need no logarithm.
    squares = smoothness == 2 and order == 2
    limits = smoothness == LIMITER_SMOOTHNESS and not final_phase
    over_saturation, over_knee = exp(minimum(saturation, 40)), exp(minimum(knee, 40))
    for part in range(slot.oversampling):
        for k in range(part * rows, (part + 1) * rows):
            energy = power(signal[k]) + _TINY
            if squares:
                pressure, rest = _share(minimum(energy * over_saturation, _HUGE))
                bend = _share(minimum(energy * over_knee, _HUGE))[0]
                size = sqrt(sqrt(rest))
            elif limits:
                pressure, size = _limiter(minimum(energy * over_saturation, _HUGE))
                bend = splat(0)
            else:
                level = log(energy)
                drive = smoothness * (level + saturation)
                pressure, total = _sigmoid(drive)
                bend = _sigmoid(order * (level + knee))[0] if final_phase else splat(0)
                size = exp(root * (maximum(drive, 0) + log(total)))
            gain = phasor(wrap(final_phase * bend)) * size if final_phase else pair(size, 0)
            # Twice the derivative of the gain's logarithm for the sample's power.
            change = pair(0 - pressure, (2 * final_phase * order) * bend * (1 - bend))
            gains[k], slopes[k] = gain, change * (1 / energy)
            samples[k - part * rows] = signal[k] * gain
        gather(work, slot, samples, part)
    call(slot.helper, address, own, mode)
    for part in range(slot.oversampling * (mode != REFERENCE)):
        scatter(work, slot, samples, part)
        for k in range(part * rows, (part + 1) * rows):
            direct = samples[k - part * rows] * conj(gains[k])
            radial = real(conj(direct) * signal[k] * slopes[k])
            deposit(slope, k, direct + signal[k] * radial, slot.adds_in_time)


@inlined
def _share(value: Lanes) -> tuple[Lanes, Lanes]:
    """Return ``value^2 / (1 + value^2)``, and what that leaves of 1."""
    rest = 1 / (1 + value * value)
    return value * value * rest, rest


@inlined
def _limiter(level: Lanes) -> tuple[Lanes, Lanes]:
    """Return ``level^30 / (1 + level^30)``, and the gain ``(1 + level^30)^(-1 / 60)``."""
    inverse = 1 / maximum(level, 1)
    nearness = maximum(minimum(level, inverse), 0.35)  # Below that, its power is under 1e-13.
    square = nearness * nearness
    sixth = square * square * square
    twelfth = sixth * sixth
    small = twelfth * twelfth * sixth
    rest = 1 / (1 + small)
    share = small * rest
    # A fit to (1 - share)^(1 / 60), within 2e-7 for shares up to a half.
    tail = -0.0079577 + share * (0.0047535 - share * 0.0152469)
    knee = 1 + share * (-0.0166782 + share * (-0.0078904 + share * tail))
    return where(level < 1, share, rest), sqrt(inverse) * knee


@inlined
def _sigmoid(value: Lanes) -> tuple[Lanes, Lanes]:
    """Return the logistic function, and ``1 + exp(-|value|)``."""
    small = exp(0 - absolute(value))
    return where(value < 0, small, 1) / (1 + small), 1 + small
