"""The smoothed PAPR."""

from ..elementary import exp, log, power
from ..jit import linked
from ..lanes import maximum, splat
from ..layout import Needs, Shape
from ..rows import as_real
from ..work import REFERENCE, STEERED, block_max, block_sum, deposit, slot_at, work_at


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
    signal = work.signal
    levels = as_real(slot.scratch)
    sharpness = work.sharpness[0] if mode == STEERED else splat(slot.numbers[0])
    highest, total = splat(0), splat(0)
    for k in range(count):
        levels[k] = power(signal[k])
        highest = maximum(levels[k], highest)
    highest = block_max(work, highest)
    for k in range(count):
        levels[k] = exp((levels[k] - highest) * sharpness)
        total += levels[k]
    total = block_sum(work, total)
    slot.value[0] = highest + log(total) / sharpness
    if mode != REFERENCE:
        scale = 2 * slot.scale[0] / total
        for k in range(count):
            deposit(work.time_slope, k, signal[k] * (levels[k] * scale), slot.adds_in_time)
