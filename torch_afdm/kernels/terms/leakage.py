"""The power in the two adjacent channels, behind any amplifier that has a kernel."""

import importlib
from typing import Any

import numpy as np

from ..amplifiers.bands import Bands, floor_of, output_count
from ..elementary import power
from ..jit import linked
from ..lanes import splat
from ..layout import Needs, Shape
from ..work import block_sum, slot_at, work_at


def prepare(
    shape: Shape, oversampling: int, floor: float, adjacent: bytes, amplifier: str, *settings: Any
) -> Needs:
    """Each stretch of n bins that has a gain is an output, so that none folds onto another."""
    stretches = (np.arange(oversampling * shape.n) + shape.n // 2) // shape.n % oversampling
    filters = np.frombuffer(adjacent) * (stretches == np.arange(oversampling)[:, None])
    bands = Bands(
        shape,
        oversampling,
        filters[filters.any(-1)],
        measure,
        in_frequency=False,
        floor=floor,
        overdrives=True,
    )
    return importlib.import_module(amplifier).prepare(bands, *settings)


@linked
def measure(address: int, own: int, mode: int) -> None:
    work, slot = work_at(address), slot_at(own)
    output = slot.scratch
    mean = 1 / (work.n * work.n)
    total = splat(0)
    scale = slot.scale[0] * (2 * mean)
    for m in range(output_count(slot) * work.rows):
        total += power(output[m])
        output[m] = output[m] * scale
    slot.value[0] = block_sum(work, total) * mean + floor_of(slot)
