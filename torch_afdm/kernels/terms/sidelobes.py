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
    aperiodic, odd = slot.oversampling, slot.scratch
    size = (1 + aperiodic) * work.n
    scale = slot.scale[0] * (4 / (size * size))
    if aperiodic:
        odd_bins(work, slot, work.signal, odd)
    if slot.numbers[0]:
        total = _weighted(work, slot, scale, mode)
    else:
        even, adds = work.spectrum, slot.adds_in_frequency
        total = _plain(work, slot, even, work.spectrum_slope, adds, scale, mode) * work.n
        if aperiodic:
            total += _plain(work, slot, odd, odd, 0, scale, mode) * work.n
    slot.value[0] = block_sum(work, total) * (1 / (size * size))
    if aperiodic and mode != REFERENCE:
        deposit_odd(work, slot, odd)


@inlined
def ripple_of(work: Work, z: Lanes) -> Lanes:
    """Return a bin's power less 1."""
    return power(z) * (1 / work.n) - 1


@inlined
def saturation_of(work: Work, slot: Slot) -> Lanes:
    """Return the factor on a bin's ripple in the move's denominator."""
    return work.controls[slot.move] / (1 + work.controls[slot.move]) if slot.move else splat(0)


@inlined
def _damped(slot: Slot, factor: Lanes, ripple: Lanes, saturation: Lanes) -> Lanes:
    """Return the gradient's factor on a bin, or the move's."""
    return factor / (1 + ripple * saturation) if slot.move else factor


@inner
def _plain(
    work: Work, slot: Slot, bins: Rows, slope: Rows, adds: int, scale: Lanes, mode: int
) -> Lanes:
    """Return the ripple's energy, which Parseval's theorem makes that of the sidelobes."""
    total, saturation = splat(0), saturation_of(work, slot)
    for m in range(work.rows):
        ripple = ripple_of(work, bins[m])
        total += ripple * ripple
        if mode != REFERENCE:
            deposit(slope, m, bins[m] * _damped(slot, ripple * scale, ripple, saturation), adds)
    return total


@inner
def _weighted(work: Work, slot: Slot, scale: Lanes, mode: int) -> Lanes:
    """Take the ripple to the lags, weigh it there, and take it back."""
    rows = work.rows
    aperiodic = slot.oversampling
    odd = slot.scratch
    lags, odd_lags = after(odd, rows), after(odd, 2 * rows)
    for m in range(rows):
        lags[m] = pair(ripple_of(work, work.spectrum[m]), 0)
    for m in range(rows if aperiodic else 0):
        odd_lags[m] = pair(ripple_of(work, odd[m]), 0)
    total = to_weighted_lags(work, slot, lags, scale)
    if mode == REFERENCE:
        return total
    from_lags(work, slot, lags)
    saturation = saturation_of(work, slot)
    for m in range(rows if aperiodic else 0):
        odd[m] = odd[m] * _damped(slot, real(odd_lags[m]), ripple_of(work, odd[m]), saturation)
    for m in range(rows):
        z = work.spectrum[m]
        factor = _damped(slot, real(lags[m]), ripple_of(work, z), saturation)
        deposit(work.spectrum_slope, m, z * factor, slot.adds_in_frequency)
    return total


@inner
def to_weighted_lags(work: Work, slot: Slot, bins: Rows, scale: Lanes) -> Lanes:
    """Replace even bins, which any odd ones follow, by their lags times weights and ``scale``.

    The result is the lags' weighted power.
    """
    rows = work.rows
    ifft(work, bins)
    if slot.oversampling:
        odd = after(bins, rows)
        ifft(work, odd)
        for k in range(rows):
            bins[k] += odd[k] * conj(at(work, slot.table, k))
    scale *= 1 / work.n
    total = splat(0)
    for k in range(rows):
        weight = real(at(work, slot.table, rows + k))
        total += power(bins[k]) * weight
        bins[k] = bins[k] * (weight * scale)
    return total


@inlined
def from_lags(work: Work, slot: Slot, lags: Rows) -> None:
    """Replace lags by their even bins, and put any odd ones after those."""
    if slot.oversampling:
        odd_bins(work, slot, lags, after(lags, work.rows))
    fft(work, lags)


@inner
def odd_bins(work: Work, slot: Slot, samples: Rows, odd: Rows) -> None:
    """Fill ``odd`` with the odd bins of the samples' 2n-point DFT."""
    for k in range(work.rows):
        odd[k] = samples[k] * at(work, slot.table, k)
    fft(work, odd)


@inner
def deposit_odd(work: Work, slot: Slot, odd: Rows) -> None:
    """Take a gradient for the odd bins to the samples. It spoils them."""
    ifft(work, odd)
    for k in range(work.rows):
        deposit(work.time_slope, k, odd[k] * conj(at(work, slot.table, k)), slot.adds_in_time)
