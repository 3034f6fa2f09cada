"""The distortion of Rapp's amplifier: one branch, without a filter."""

import math

import numpy as np

from torch_afdm.kernels.elementary import exp, log, phasor, power, wrap
from torch_afdm.kernels.jit import inlined, linked
from torch_afdm.kernels.lanes import Lanes, absolute, after, conj, maximum, pair, real, where
from torch_afdm.kernels.plan import Needs, Shape
from torch_afdm.kernels.terms.distortion import SPECTRA, band_tables, gather, judge, scatter
from torch_afdm.kernels.work import REFERENCE, deposit, slot_at, work_at

_TINY = 1e-19


def prepare(
    shape: Shape,
    oversampling: int,
    saturation: float,
    smoothness: float,
    knee: float,
    order: float,
    final_phase: float,
) -> Needs:
    """Saturation and knee are input powers. The scratch rows keep each gain and its slope."""
    numbers = [math.log(saturation), smoothness, math.log(knee), order / 2, final_phase]
    table = band_tables(shape, oversampling, np.ones((1, shape.n)))
    return Needs(evaluate, oversampling, True, SPECTRA + 1 + 2 * oversampling, numbers, table)


@linked
def evaluate(address: int, own: int, mode: int) -> None:
    work, slot = work_at(address), slot_at(own)
    rows, numbers, signal = work.rows, slot.numbers, work.signal
    samples = after(slot.scratch, SPECTRA * rows)
    gains = after(samples, rows)
    slopes = after(gains, slot.oversampling * rows)
    level = 2 * log(work.rms[0])
    saturation, smoothness, knee = level - numbers[0], numbers[1], level - numbers[2]
    root, order, final_phase = -0.5 / smoothness, numbers[3], numbers[4]
    for part in range(slot.oversampling):
        for k in range(part * rows, (part + 1) * rows):
            energy = power(signal[k]) + _TINY
            level = log(energy)
            drive = smoothness * (level + saturation)
            pressure, total = _sigmoid(drive)
            bend = _sigmoid(order * (level + knee))[0]
            gain = phasor(wrap(final_phase * bend)) * exp(root * (maximum(drive, 0) + log(total)))
            # Twice the derivative of the gain's logarithm for the sample's power.
            change = pair(0 - pressure, (2 * final_phase * order) * bend * (1 - bend))
            gains[k], slopes[k] = gain, change * (1 / energy)
            samples[k - part * rows] = signal[k] * gain
        gather(work, slot, samples, part)
    judge(work, slot, mode)
    for part in range(slot.oversampling * (mode != REFERENCE)):
        scatter(work, slot, samples, part)
        for k in range(part * rows, (part + 1) * rows):
            direct = samples[k - part * rows] * conj(gains[k])
            radial = real(conj(direct) * signal[k] * slopes[k])
            deposit(work.time_slope, k, direct + signal[k] * radial, slot.adds_in_time)


@inlined
def _sigmoid(value: Lanes) -> tuple[Lanes, Lanes]:
    """Return the logistic function, and ``1 + exp(-|value|)``."""
    small = exp(0 - absolute(value))
    return where(value < 0, small, 1) / (1 + small), 1 + small
