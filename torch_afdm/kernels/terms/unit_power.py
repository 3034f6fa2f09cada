"""Another term, on blocks that are first scaled to unit power."""

import importlib
from typing import Any

from ..elementary import dot, power
from ..jit import inlined, inner, linked
from ..lanes import Lanes, Rows, pair, splat, sqrt, where
from ..layout import Needs, Shape
from ..rows import after
from ..structs import call
from ..work import REFERENCE, block_sum, slot_at, work_at


def prepare(shape: Shape, oversampling: int, term: str, *settings: Any) -> Needs:
    """That term shares this one's slot, so it may have no helper, and keep no rows."""
    needs = importlib.import_module(term).prepare(shape, oversampling, *settings)
    return needs._replace(
        evaluate=around_spectral if needs.in_frequency else around_other,
        helper=needs.evaluate,
        in_frequency=True,
        kept=2 + 2 * needs.oversampling,
    )


@linked
def around_spectral(address: int, own: int, mode: int) -> None:
    _evaluate(address, own, mode, True)


@linked
def around_other(address: int, own: int, mode: int) -> None:
    _evaluate(address, own, mode, False)


@inner
def _evaluate(address: int, own: int, mode: int, spectral: bool) -> None:
    work, slot = work_at(address), slot_at(own)
    if mode == REFERENCE:  # The blocks have unit power still.
        call(slot.helper, address, own, mode)
        return
    rows, samples = work.rows, slot.oversampling * work.rows
    spectrum, slope = work.spectrum, work.spectrum_slope
    bins, signal = slot.kept, after(slot.kept, 2 * rows)
    energy = splat(0)
    for m in range(rows):
        energy += power(spectrum[m])
    energy = block_sum(work, energy)
    per_energy = where(energy > 0, 1 / energy, 0)
    gain = where(energy > 0, sqrt(per_energy) * work.n, 1)
    _set_aside(spectrum, slope, bins, rows, slot.adds_in_frequency, gain)
    _set_aside(slot.signal, slot.time_slope, signal, samples, slot.adds_in_time, gain)
    call(slot.helper, address, own, mode)
    for m in range(0 if spectral else rows):
        slope[m] = pair(0, 0)
    outwards = _put_back(spectrum, slope, bins, rows, slot.adds_in_frequency, gain)
    outwards += _put_back(slot.signal, slot.time_slope, signal, samples, slot.adds_in_time, gain)
    # No change of scale reaches the term.
    outwards = block_sum(work, outwards) * per_energy
    for m in range(rows):
        slope[m] = slope[m] - bins[m] * outwards


@inlined
def _set_aside(values: Rows, slope: Rows, kept: Rows, count: int, adds: int, gain: Lanes) -> None:
    """Keep some values, and after them the earlier terms' gradient. Then scale the values."""
    for k in range(count):
        kept[k] = values[k]
        values[k] = values[k] * gain
    for k in range(count if adds else 0):
        kept[count + k], slope[k] = slope[k], pair(0, 0)


@inlined
def _put_back(values: Rows, slope: Rows, kept: Rows, count: int, adds: int, gain: Lanes) -> Lanes:
    """Undo :func:`_set_aside`. Return the product of the term's own gradient with the values."""
    outwards = splat(0)
    for k in range(count):
        own = slope[k] * gain
        outwards += dot(kept[k], own)
        values[k] = kept[k]  # The gradient may lie in their place, so it comes second.
        slope[k] = own + kept[count + k] if adds else own
    return outwards
