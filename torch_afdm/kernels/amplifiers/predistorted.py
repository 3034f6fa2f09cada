"""A memory polynomial behind another, whose outputs are the spectra of its sets of samples."""

import numpy as np

from ..jit import linked
from ..layout import Needs, clockwise
from ..rows import after
from ..structs import call
from ..work import REFERENCE, fft, ifft, slot_at, work_at
from . import memory_polynomial
from .bands import Bands


def prepare(bands: Bands, predistorter: tuple, amplifier: tuple) -> Needs:
    """Each has the settings of a memory polynomial."""
    advances = np.outer(np.arange(bands.oversampling) / bands.oversampling, bands.frequencies)
    sets = bands._replace(filters=clockwise(-advances) / bands.shape.n, measure=amplify)
    needs = memory_polynomial.prepare(sets, *predistorter)
    return needs._replace(behind=memory_polynomial.prepare(bands, *amplifier))


@linked
def amplify(address: int, own: int, mode: int) -> None:
    """Replace the predistorter's outputs by their gradients, as a term's ``measure`` does."""
    work, slot = work_at(address), slot_at(own)
    for part in range(slot.oversampling):
        ifft(work, after(slot.scratch, part * work.rows))
    call(slot_at(slot.behind).evaluate, address, slot.behind, mode)
    for part in range(slot.oversampling * (mode != REFERENCE)):
        fft(work, after(slot.scratch, part * work.rows))
