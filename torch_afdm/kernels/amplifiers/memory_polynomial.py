"""A memory polynomial: a branch for each power of the amplitude."""

import numpy as np

from ..elementary import power
from ..jit import linked
from ..lanes import any_lane, conj, imag, minimum, pair, real, sqrt, where
from ..layout import Needs, clockwise
from ..rows import after
from ..structs import call
from ..work import REFERENCE, deposit, slot_at, work_at
from .bands import Bands, amplitude_of, gather, is_overdriven, own_rows, scatter

_TINY = 1e-19


def prepare(bands: Bands, coefficients: bytes, order: int, peak: float, latency: float) -> Needs:
    """The coefficients are complex128 ``[order, taps]``. The filters take the latency out too."""
    taps = np.frombuffer(coefficients, complex).reshape(order, -1)
    delays = (np.arange(taps.shape[1]) - latency) / bands.oversampling
    responses = np.tensordot(taps, clockwise(np.multiply.outer(delays, bands.frequencies)), 1)
    return bands.needs(evaluate, responses / peak, 3 + bands.oversampling, [order, 1 / peak])


@linked
def evaluate(address: int, own: int, mode: int) -> None:
    work, slot = work_at(address), slot_at(own)
    rows = work.rows
    sets, slope = slot.signal, slot.time_slope
    order = int(slot.numbers[3])
    drive = amplitude_of(work, slot) * slot.numbers[4]
    samples = own_rows(work, slot)
    running, derived = after(samples, rows), after(samples, 2 * rows)
    # Each sample's amplitude over the peak, limited to 1; and the factor that limits it.
    limits = after(samples, 3 * rows)
    for part in range(slot.oversampling):
        signal, limit = after(sets, part * rows), after(limits, part * rows)
        for k in range(rows):
            amplitude = sqrt(power(signal[k] * drive) + _TINY)
            limit[k] = pair(minimum(amplitude, 1), minimum(1 / amplitude, 1))
            running[k] = signal[k] * imag(limit[k])
            if any_lane(amplitude > 1 + 1e-5) and not is_overdriven(slot):
                slot.alert[0] = 1
        for branch in range(order):
            for k in range(rows):
                samples[k], running[k] = running[k], running[k] * real(limit[k])
            gather(work, slot, samples, part * order + branch)
    call(slot.helper, address, own, mode)
    for part in range(slot.oversampling * (mode != REFERENCE)):
        signal, limit = after(sets, part * rows), after(limits, part * rows)
        # By Horner's rule, the branches' gradients as a polynomial in the amplitude, and its slope.
        for k in range(rows):
            running[k] = derived[k] = pair(0, 0)
        for branch in range(order - 1, -1, -1):
            scatter(work, slot, samples, part * order + branch)
            for k in range(rows):
                derived[k] = derived[k] * real(limit[k]) + running[k]
                running[k] = running[k] * real(limit[k]) + samples[k]
        for k in range(rows):
            s = signal[k]
            amplitude = real(limit[k])
            factor = imag(limit[k])
            direct = running[k] * factor
            within, beyond = real(conj(derived[k]) * s) * amplitude, 0 - real(conj(direct) * s)
            radial = where(factor < 1, beyond, within) / (power(s) + _TINY)
            deposit(slope, part * rows + k, direct + s * radial, slot.adds_in_time)
