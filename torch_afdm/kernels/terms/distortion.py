"""The error in the signal's own channel, behind any amplifier that has a kernel."""

import importlib
from typing import Any

import numpy as np

from ..amplifiers.bands import Bands, floor_of
from ..elementary import power
from ..jit import expanded, inlined, linked
from ..lanes import Lanes, Rows, conj, pair, real, splat, where
from ..layout import Needs, Shape
from ..work import (
    REFERENCE,
    Slot,
    Work,
    block_sum,
    demodulate,
    deposit,
    fft,
    ifft,
    modulate,
    slot_at,
    work_at,
)


def prepare(
    shape: Shape,
    oversampling: int,
    floor: float,
    matched: bytes,
    equalizer: bytes,
    reserves: bool,
    amplifier: str,
    *settings: Any,
) -> Needs:
    """The kept rows hold the unperturbed spectrum."""
    gains = np.frombuffer(matched)
    if equalizer:
        gains = gains * np.tile(np.frombuffer(equalizer, np.complex64), oversampling)
    helper = measure_beside_reserved if reserves else measure
    bands = Bands(shape, oversampling, gains[None], helper, in_frequency=True, floor=floor)
    return importlib.import_module(amplifier).prepare(bands, *settings)._replace(kept=1)


@linked
def measure(address: int, own: int, mode: int) -> None:
    _measure(work_at(address), slot_at(own), mode, False)


@linked
def measure_beside_reserved(address: int, own: int, mode: int) -> None:
    _measure(work_at(address), slot_at(own), mode, True)


@expanded
def _measure(work: Work, slot: Slot, mode: int, reserves: bool) -> None:
    rows = work.rows
    spectrum = work.spectrum
    mean = 1 / (work.n * work.n)
    origin, output = slot.kept, slot.scratch
    gain = pair(0, 0)
    for m in range(rows):
        gain += conj(spectrum[m]) * output[m]
        if mode == REFERENCE:
            origin[m] = spectrum[m]
    per_energy = _per_energy(work) if reserves else splat(mean)
    gain = block_sum(work, gain) * per_energy
    inverse = conj(gain) * where(power(gain) > 0, 1 / power(gain), 0)
    if reserves:
        _forgive_reserved(work, origin, output, inverse)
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
    overlap, scale = block_sum(work, overlap) * per_energy, slot.scale[0] * (2 * mean)
    back, aside = conj(inverse) * scale, overlap * (0 - scale)
    feedback = work.controls[slot.move] * scale if slot.move else splat(0)
    # The gain is over the block's power, too. A look-ahead changes that, as reserved values do.
    changes_power = reserves or work.late > 0
    outwards = 2 * real(overlap) * scale if changes_power else splat(0)
    for m in range(rows):
        received = output[m]
        error = received - origin[m]
        output[m] = (error - spectrum[m] * conj(overlap)) * back
        slope = received * aside
        if slot.move or changes_power:
            slope += error * feedback + spectrum[m] * outwards
        deposit(work.spectrum_slope, m, slope, slot.adds_in_frequency)


@inlined
def _per_energy(work: Work) -> Lanes:
    """Return 1 over the energy of the spectrum."""
    energy = splat(0)
    for m in range(work.rows):
        energy += power(work.spectrum[m])
    energy = block_sum(work, energy)
    return where(energy > 0, 1 / energy, 0)


@inlined
def _forgive_reserved(work: Work, wanted: Rows, output: Rows, inverse: Lanes) -> None:
    """On the reserved subcarriers, make a wanted spectrum equal to the output times a factor."""
    for m in range(work.rows):
        wanted[m] = output[m] * inverse - wanted[m]
    ifft(work, wanted)
    demodulate(work, wanted)
    for m in range(work.rows):
        wanted[m] = wanted[m] * where(work.given_bounds[m] < 0, 0, 1 / work.n)
    modulate(work, wanted)
    fft(work, wanted)
    for m in range(work.rows):
        wanted[m] = output[m] * inverse - wanted[m]
