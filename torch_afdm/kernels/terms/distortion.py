"""The error in the signal's own channel, behind any amplifier that has a kernel."""

import importlib
from typing import Any

import numpy as np

from ..amplifiers.bands import Bands, floor_of
from ..elementary import power
from ..jit import linked
from ..lanes import conj, pair, real, splat, where
from ..layout import Needs, Shape
from ..work import REFERENCE, block_sum, deposit, slot_at, work_at


def prepare(
    shape: Shape,
    oversampling: int,
    floor: float,
    matched: bytes,
    equalizer: bytes,
    amplifier: str,
    *settings: Any,
) -> Needs:
    """The kept rows hold the unperturbed spectrum."""
    gains = np.frombuffer(matched)
    if equalizer:
        gains = gains * np.tile(np.frombuffer(equalizer, np.complex64), oversampling)
    bands = Bands(shape, oversampling, gains[None], measure, in_frequency=True, floor=floor)
    return importlib.import_module(amplifier).prepare(bands, *settings)._replace(kept=1)


@linked
def measure(address: int, own: int, mode: int) -> None:
    work, slot = work_at(address), slot_at(own)
    rows = work.rows
    spectrum = work.spectrum
    mean = 1 / (work.n * work.n)
    origin, output = slot.kept, slot.scratch
    gain = pair(0, 0)
    for m in range(rows):
        gain += conj(spectrum[m]) * output[m]
        if mode == REFERENCE:
            origin[m] = spectrum[m]
    gain = block_sum(work, gain) * mean
    inverse = conj(gain) * where(power(gain) > 0, 1 / power(gain), 0)
    total, overlap = splat(0), pair(0, 0)
    for m in range(rows):
        output[m] = output[m] * inverse
        error = output[m] - origin[m]
        total += power(error)
        overlap += conj(error) * output[m]
    slot.value[0] = block_sum(work, total) * mean + floor_of(slot)
    if mode == REFERENCE:
        return
    # The gain moves with both spectra, which accounts for the terms with the overlap.
    overlap, scale = block_sum(work, overlap) * mean, slot.scale[0] * (2 * mean)
    back, aside = conj(inverse) * scale, overlap * (0 - scale)
    feedback = work.controls[slot.move] * scale if slot.move else splat(0)
    # The gain is over the block's power, too. No region changes that, but a look-ahead does.
    outwards = 2 * real(overlap) * scale if work.late else splat(0)
    for m in range(rows):
        received = output[m]
        error = received - origin[m]
        output[m] = (error - spectrum[m] * conj(overlap)) * back
        slope = received * aside
        if slot.move or work.late:
            slope += error * feedback + spectrum[m] * outwards
        deposit(work.spectrum_slope, m, slope, slot.adds_in_frequency)
