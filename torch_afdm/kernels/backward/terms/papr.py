"""The backward pass of the soft clip."""

from ...elementary import dot, power
from ...jit import linked
from ...lanes import maximum, splat, where
from ...layout import Needs
from ...rows import after, as_real
from ...terms.papr import DRIVE, FLOOR, MARGIN, clip_threshold, clip_weights
from ...work import SHARPNESS, block_max, block_sum, deposit, slot_at, work_at
from ..tape import gradients_of


def prepare(needs: Needs) -> Needs:
    """The scratch rows hold each sample's weight, and then the gradient for its power."""
    return needs._replace(helper=undo, scratch=needs.oversampling)


@linked
def undo(address: int, own: int, _: int) -> None:
    work, slot = work_at(address), slot_at(own)
    count, d_move = slot.oversampling * work.rows, after(gradients_of(work).signal, slot.first)
    signal, slope = slot.signal, slot.time_slope
    weights, sharpness = as_real(slot.scratch), work.controls[SHARPNESS]
    peak = splat(0)
    for k in range(count):
        weights[k] = power(signal[k])
        peak = maximum(weights[k], peak)
    peak = block_max(work, peak)
    threshold, total = (
        clip_threshold(work, slot, peak),
        clip_weights(work, slot, weights, peak, sharpness),
    )
    scale, d_scale = 2 * slot.scale[0] / total, splat(0)
    for k in range(count):
        d_scale += dot(d_move[k], signal[k]) * weights[k]
    d_scale = block_sum(work, d_scale) * scale
    d_total, bend = 0 - d_scale / total, 0.5 / threshold
    d_threshold, d_sharpness, peaks = splat(0), splat(0), splat(0)
    for k in range(count):
        level = power(signal[k])
        excess, d_weight = level - threshold, dot(d_move[k], signal[k]) * scale + d_total
        above = maximum(excess, 0)
        softer = 1 / (1 + above * bend)
        d_level = d_weight * sharpness * where(excess > 0, softer * softer, weights[k])
        d_sharpness += d_weight * excess * where(excess > 0, softer, weights[k])
        d_threshold += d_level * (above * above * bend - threshold)  # for its logarithm
        peaks += where(level >= peak, 1, 0)
        weights[count + k] = d_level
    margin, drive = work.controls[slot.move + MARGIN], work.controls[slot.move + DRIVE]
    d_divisor = 0 - block_sum(work, d_threshold) / (1 + margin + drive * peak)
    d_peak = 0 - d_divisor * (1 + margin) / (maximum(peak, threshold) * block_sum(work, peaks))
    for k in range(count):
        d_level = weights[count + k] + where(power(signal[k]) >= peak, d_peak, 0)
        d_sample = d_move[k] * (weights[k] * scale) + signal[k] * (2 * d_level)
        deposit(slope, k, d_sample, slot.adds_in_time)
    slot.value[0] = d_scale
    d_controls, floor = work.control_slopes, work.controls[slot.move + FLOOR]
    d_controls[SHARPNESS] += block_sum(work, d_sharpness) * sharpness
    d_controls[slot.move + MARGIN] += d_divisor * margin
    d_controls[slot.move + DRIVE] += d_divisor * drive * peak
    d_controls[slot.move + FLOOR] += d_total * floor * (slot.oversampling * work.n)
