"""The weighted sidelobe level, averaged over Doppler shifts.

The aperiodic correlation takes a DFT of 2n points, in two halves: the even bins, and the odd ones,
which are the spectrum of the detuned samples.
"""

from collections.abc import Sequence

import numpy as np

from ..elementary import power
from ..jit import inner, linked
from ..lanes import Rows, conj, pair, real, splat
from ..layout import Needs, Shape, clockwise
from ..rows import after
from ..work import REFERENCE, Slot, Work, at, block_sum, deposit, fft, ifft, slot_at, work_at


def prepare(
    shape: Shape,
    oversampling: int,
    halves: int,
    lag_weights: Sequence[float],
    dopplers: Sequence[float],
) -> Needs:
    """The table is the weights from lag 0, and each half's turns at rest and at each shift."""
    n = shape.n
    weights = np.r_[0, lag_weights or np.ones(n - 1)] / (len(dopplers) * (halves * n * n) ** 2)
    shifts = np.add.outer([0, *dopplers], np.arange(halves) / 2)
    table = np.r_[weights, clockwise(np.outer(shifts, np.arange(n)) / n).ravel()]
    return Needs(
        evaluate=evaluate,
        oversampling=1,
        in_frequency=False,
        scratch=3 + 3 * halves,
        numbers=[halves, len(dopplers)],
        table=table,
    )


@linked
def evaluate(address: int, own: int, mode: int) -> None:
    work, slot = work_at(address), slot_at(own)
    rows = work.rows
    halves = int(slot.numbers[0])
    total = splat(0)
    slope = slot.scratch
    lags = after(slot.scratch, rows)
    spare = after(slot.scratch, 2 * rows)
    still = after(spare, rows)
    moving, pulled = after(still, halves * rows), after(still, 2 * halves * rows)
    scale = 2 * slot.scale[0]
    for k in range(rows):
        slope[k] = pair(0, 0)
    for half in range(halves):
        _analyse(work, slot, work.signal, after(still, half * rows), half)
    for shift in range(int(slot.numbers[1])):
        first = (1 + shift) * halves
        for half in range(halves):
            start, product = half * rows, spare if half else lags
            _analyse(work, slot, work.signal, after(moving, start), first + half)
            for m in range(rows):
                product[m] = moving[start + m] * conj(still[start + m])
            if half:
                _add_samples(work, slot, product, lags, half)
            else:
                ifft(work, product)
        for k in range(rows):
            weight = real(at(work, slot.table, k))
            total += power(lags[k]) * weight
            lags[k] = lags[k] * (weight * scale)
        for half in range(halves * (mode != REFERENCE)):
            _analyse(work, slot, lags, spare, half)
            for m in range(half * rows, (half + 1) * rows):
                gradient = spare[m - half * rows]
                deposit(pulled, m, conj(gradient) * moving[m], shift)
                spare[m - half * rows] = gradient * still[m]
            _add_samples(work, slot, spare, slope, first + half)
    slot.value[0] = block_sum(work, total)
    if mode == REFERENCE:
        return
    for half in range(halves):
        _add_samples(work, slot, after(pulled, half * rows), slope, half)
    for k in range(rows):
        deposit(work.time_slope, k, slope[k], slot.adds_in_time)


@inner
def _analyse(work: Work, slot: Slot, samples: Rows, bins: Rows, turn: int) -> None:
    """Fill ``bins`` with the spectrum of the samples after one of the table's turns."""
    for k in range(work.rows):
        bins[k] = samples[k] * at(work, slot.table, (1 + turn) * work.rows + k)
    fft(work, bins)


@inner
def _add_samples(work: Work, slot: Slot, bins: Rows, samples: Rows, turn: int) -> None:
    """Add the adjoint of :func:`_analyse` to ``samples``. It spoils ``bins``."""
    ifft(work, bins)
    for k in range(work.rows):
        samples[k] += bins[k] * conj(at(work, slot.table, (1 + turn) * work.rows + k))
