"""The smoothed PAPR."""

from ..elementary import exp, log, power
from ..jit import inlined, linked
from ..lanes import Lanes, Rows, maximum, minimum, splat
from ..layout import Needs, Shape
from ..rows import as_real
from ..work import (
    REFERENCE,
    SHARPNESS,
    STEERED,
    Slot,
    Work,
    block_max,
    block_sum,
    deposit,
    slot_at,
    work_at,
)

# As ``design.terms.papr`` has them.
_SILENCE = 1e-6
MARGIN, DRIVE, FLOOR = range(3)


def prepare(shape: Shape, oversampling: int, mu: float) -> Needs:
    """The scratch rows hold each sample's power, and then its weight."""
    return Needs(
        evaluate=evaluate,
        oversampling=oversampling,
        in_frequency=False,
        scratch=(oversampling + 1) // 2,
        numbers=[mu],
    )


@linked
def evaluate(address: int, own: int, mode: int) -> None:
    work, slot = work_at(address), slot_at(own)
    count = slot.oversampling * work.rows
    signal, slope = slot.signal, slot.time_slope
    levels = as_real(slot.scratch)
    sharpness = work.controls[SHARPNESS] if mode == STEERED else splat(slot.numbers[0])
    highest, total = splat(0), splat(0)
    for k in range(count):
        levels[k] = power(signal[k])
        highest = maximum(levels[k], highest)
    highest = block_max(work, highest)
    if slot.move:
        total = clip_weights(work, slot, levels, highest, sharpness)
    else:
        for k in range(count):
            levels[k] = exp((levels[k] - highest) * sharpness)
            total += levels[k]
        total = block_sum(work, total)
        slot.value[0] = highest + log(total) / sharpness
    if mode != REFERENCE:
        scale = 2 * slot.scale[0] / total
        for k in range(count):
            deposit(slope, k, signal[k] * (levels[k] * scale), slot.adds_in_time)


@inlined
def clip_weights(work: Work, slot: Slot, levels: Rows, highest: Lanes, sharpness: Lanes) -> Lanes:
    """Replace the levels by the soft clip's weights, and return what those are divided by."""
    threshold = clip_threshold(work, slot, highest)
    bend = 0.5 / threshold
    total = splat(0)
    for k in range(slot.oversampling * work.rows):
        excess = levels[k] - threshold
        above = maximum(excess, 0)
        levels[k] = exp(minimum(excess, 0) * sharpness) + above * sharpness / (1 + above * bend)
        total += levels[k]
    return block_sum(work, total) + (slot.oversampling * work.n) * work.controls[slot.move + FLOOR]


@inlined
def clip_threshold(work: Work, slot: Slot, highest: Lanes) -> Lanes:
    """Return the power above which a sample is clipped."""
    peak = maximum(highest, _SILENCE)
    return peak / (1 + work.controls[slot.move + MARGIN] + work.controls[slot.move + DRIVE] * peak)
