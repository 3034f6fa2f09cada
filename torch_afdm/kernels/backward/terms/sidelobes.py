"""The backward pass of the sidelobes' saturating correction."""

from ...elementary import dot
from ...jit import inlined, linked
from ...lanes import Rows, pair, real, splat
from ...layout import Needs
from ...rows import after
from ...terms.sidelobes import (
    deposit_odd,
    from_lags,
    odd_bins,
    ripple_of,
    saturation_of,
    to_weighted_lags,
)
from ...work import Slot, Work, block_sum, copy, deposit, slot_at, work_at
from ..tape import gradients_of


def prepare(needs: Needs) -> Needs:
    """The scratch rows hold four sets of even and odd bins."""
    return needs._replace(helper=undo, scratch=8)


@linked
def undo(address: int, own: int, _: int) -> None:
    work, slot = work_at(address), slot_at(own)
    rows, halves, d = work.rows, 1 + slot.oversampling, gradients_of(work)
    bins, d_move = slot.scratch, after(slot.scratch, 2 * rows)
    weighted, d_ripple = after(bins, 4 * rows), after(bins, 6 * rows)
    copy(bins, work.spectrum, rows)
    copy(d_move, d.spectrum, rows)
    if slot.oversampling:
        odd_bins(work, slot, work.signal, after(bins, rows))
        odd_bins(work, slot, d.signal, after(d_move, rows))
    saturation, scale = saturation_of(work, slot), slot.scale[0] * (4 / (halves * work.n) ** 2)
    for m in range(halves * rows):
        ripple = ripple_of(work, bins[m])
        d_move[m] = d_move[m] * (scale / (1 + ripple * saturation))
        weighted[m], d_ripple[m] = pair(ripple, 0), pair(dot(d_move[m], bins[m]), 0)
    _weigh(work, slot, weighted)
    _weigh(work, slot, d_ripple)
    d_scale, d_saturation = splat(0), splat(0)
    for m in range(halves * rows):
        ripple, share = ripple_of(work, bins[m]), dot(d_move[m], bins[m]) * real(weighted[m])
        d_damping = 0 - share / (1 + ripple * saturation)
        d_scale += share
        d_saturation += d_damping * ripple
        d_power = (real(d_ripple[m]) + d_damping * saturation) * (1 / work.n)
        bins[m] = d_move[m] * real(weighted[m]) + bins[m] * (2 * d_power)
    for m in range(rows):
        deposit(work.spectrum_slope, m, bins[m], slot.adds_in_frequency)
    if slot.oversampling:
        deposit_odd(work, slot, after(bins, rows))
    slot.value[0] = block_sum(work, d_scale)
    work.control_slopes[slot.move] += block_sum(work, d_saturation) * saturation * (1 - saturation)


@inlined
def _weigh(work: Work, slot: Slot, bins: Rows) -> None:
    """Apply any lag weights to real bins. That map is its own adjoint."""
    if slot.numbers[0]:
        to_weighted_lags(work, slot, bins, splat(1))
        from_lags(work, slot, bins)
