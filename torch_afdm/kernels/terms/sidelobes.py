"""The weighted sidelobe level, from the ripple of the power spectrum.

The aperiodic ACF takes a DFT of 2n points. Its even bins are the work space's spectrum, and its
odd ones the spectrum of the detuned samples.
"""

from collections.abc import Sequence

import numpy as np

from ..elementary import power
from ..jit import inlined, inner, linked
from ..lanes import Lanes, Rows, conj, pair, real, splat
from ..layout import Needs, Shape, clockwise
from ..rows import after
from ..work import REFERENCE, Slot, Work, at, block_sum, deposit, fft, ifft, slot_at, work_at


def prepare(shape: Shape, oversampling: int, padding: int, lag_weights: Sequence[float]) -> Needs:
    """The table is the detuning, and then any weights from lag 0."""
    weights = [0, *lag_weights] if lag_weights else []
    table = np.r_[clockwise(np.arange(shape.n) / (2 * shape.n)), weights]
    scratch = 3 if weights else padding - 1
    return Needs(
        evaluate=evaluate,
        oversampling=padding - 1,
        in_frequency=True,
        scratch=scratch,
        numbers=[bool(weights)],
        table=table,
    )


@linked
def evaluate(address: int, own: int, mode: int) -> None:
    work, slot = work_at(address), slot_at(own)
    rows, aperiodic, odd = work.rows, slot.oversampling, slot.scratch
    size = (1 + aperiodic) * work.n
    scale = slot.scale[0] * (4 / (size * size))
    if aperiodic:
        _odd_bins(work, slot, work.signal, odd)
    if slot.numbers[0]:
        total = _weighted(work, slot, scale, mode)
    else:
        even, adds = work.spectrum, slot.adds_in_frequency
        total = _plain(work, even, work.spectrum_slope, adds, scale, mode) * work.n
        if aperiodic:
            total += _plain(work, odd, odd, 0, scale, mode) * work.n
    slot.value[0] = block_sum(work, total) * (1 / (size * size))
    if aperiodic and mode != REFERENCE:
        ifft(work, odd)
        for k in range(rows):
            deposit(work.time_slope, k, odd[k] * conj(at(work, slot.table, k)), slot.adds_in_time)


@inlined
def _ripple(work: Work, z: Lanes) -> Lanes:
    return power(z) * (1 / work.n) - 1


@inner
def _plain(work: Work, bins: Rows, slope: Rows, adds: int, scale: Lanes, mode: int) -> Lanes:
    """Return the ripple's energy, which Parseval's theorem makes that of the sidelobes."""
    total = splat(0)
    for m in range(work.rows):
        ripple = _ripple(work, bins[m])
        total += ripple * ripple
        if mode != REFERENCE:
            deposit(slope, m, bins[m] * (ripple * scale), adds)
    return total


@inner
def _weighted(work: Work, slot: Slot, scale: Lanes, mode: int) -> Lanes:
    """Take the ripple to the lags, weigh it there, and take it back."""
    rows = work.rows
    aperiodic = slot.oversampling
    odd = slot.scratch
    total = splat(0)
    lags, odd_lags = after(odd, rows), after(odd, 2 * rows)
    for m in range(rows):
        lags[m] = pair(_ripple(work, work.spectrum[m]), 0)
    ifft(work, lags)
    if aperiodic:
        for m in range(rows):
            odd_lags[m] = pair(_ripple(work, odd[m]), 0)
        ifft(work, odd_lags)
        for k in range(rows):
            lags[k] += odd_lags[k] * conj(at(work, slot.table, k))
    scale *= 1 / work.n
    for k in range(rows):
        weight = real(at(work, slot.table, rows + k))
        total += power(lags[k]) * weight
        lags[k] = lags[k] * (weight * scale)
    if mode == REFERENCE:
        return total
    if aperiodic:
        _odd_bins(work, slot, lags, odd_lags)
        for m in range(rows):
            odd[m] = odd[m] * real(odd_lags[m])
    fft(work, lags)
    for m in range(rows):
        deposit(work.spectrum_slope, m, work.spectrum[m] * real(lags[m]), slot.adds_in_frequency)
    return total


@inner
def _odd_bins(work: Work, slot: Slot, samples: Rows, odd: Rows) -> None:
    """Fill ``odd`` with the odd bins of the samples' 2n-point DFT."""
    for k in range(work.rows):
        odd[k] = samples[k] * at(work, slot.table, k)
    fft(work, odd)
