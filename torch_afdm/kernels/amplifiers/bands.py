"""An amplifier's output, behind the filters that a term asks for.

An amplifier is a sum of branches: a memoryless function of the samples, and then a filter, which
is a table here. The scratch rows begin with the output's spectrum behind each filter, folded onto
n bins. The term's ``measure`` replaces those outputs by their gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..jit import inlined, inner
from ..lanes import Lanes, Rows, conj
from ..layout import Needs, Shape
from ..rows import after
from ..work import Slot, Work, at, deposit, fft, ifft


class Bands(NamedTuple):
    """What a term asks of an amplifier."""

    shape: Shape
    oversampling: int
    filters: NDArray  # [outputs, oversampling * n]: their gain in each bin
    measure: Callable[[], int]  # from ``jit.linked``
    in_frequency: bool  # whether ``measure`` reads and pulls on the input's spectrum
    floor: float  # what ``measure`` adds to the term's value
    overdrives: bool = False  # whether the term's move raises the amplitude by its control

    @property
    def frequencies(self) -> NDArray:
        """Those of the bins, in cycles per sample of the block."""
        return np.fft.fftfreq(self.filters.shape[-1]) * self.oversampling

    def needs(
        self, evaluate: Callable[[], int], responses: NDArray, scratch: int, numbers: list[float]
    ) -> Needs:
        """Return an amplifier's needs, given its filters ``[branches, oversampling * n]``."""
        rate, count = self.oversampling, len(self.filters)
        table = np.moveaxis(self.shape.polyphase(responses[:, None] * self.filters), -2, 0) / rate
        rows = count + scratch
        return Needs(
            evaluate=evaluate,
            oversampling=rate,
            in_frequency=self.in_frequency,
            scratch=rows,
            numbers=[count, self.overdrives, self.floor, *numbers],
            table=table,
            helper=self.measure,
        )


@inlined
def output_count(slot: Slot) -> int:
    """Return how many filters the term has."""
    return int(slot.numbers[0])


@inlined
def is_overdriven(slot: Slot) -> bool:
    """Tell whether the amplifier is asked for more than the blocks' true amplitude."""
    return slot.move > 0 and slot.numbers[1] > 0


@inlined
def floor_of(slot: Slot) -> float:
    """Return what the term adds to its value."""
    return slot.numbers[2]


@inlined
def amplitude_of(work: Work, slot: Slot) -> Lanes:
    """Return the RMS amplitude at the amplifier's input."""
    return work.rms[0] * (1 + work.controls[slot.move]) if is_overdriven(slot) else work.rms[0]


@inlined
def own_rows(work: Work, slot: Slot) -> Rows:
    """Return the amplifier's part of the scratch rows."""
    return after(slot.scratch, output_count(slot) * work.rows)


@inner
def gather(work: Work, slot: Slot, samples: Rows, part: int) -> None:
    """Add a set of samples, through that part of the table, to the output. It spoils them."""
    rows, count = work.rows, output_count(slot)
    fft(work, samples)
    for channel in range(count):
        output = after(slot.scratch, channel * rows)
        start = (part * count + channel) * rows
        for m in range(rows):
            deposit(output, m, samples[m] * at(work, slot.table, start + m), part)


@inner
def scatter(work: Work, slot: Slot, samples: Rows, part: int) -> None:
    """Run :func:`gather` backwards, from the gradients that ``measure`` left."""
    rows, count = work.rows, output_count(slot)
    for channel in range(count):
        output = after(slot.scratch, channel * rows)
        start = (part * count + channel) * rows
        for m in range(rows):
            deposit(samples, m, output[m] * conj(at(work, slot.table, start + m)), channel)
    ifft(work, samples)
