"""The one place where the work space is laid out, with the tables that the kernels read."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from .fft import transform
from .lanes import WIDTH
from .matrix import multiply
from .radices import radices
from .rows import ROW_BYTES
from .work import Slot, Work


class Shape(NamedTuple):
    """How a block lies in the work space."""

    n: int
    rows: int
    order: NDArray  # [n]: the subcarrier, or the bin, at each place

    @classmethod
    def of(cls, n: int, spread: bool) -> "Shape":
        """Return the shape in a batch, or spread over the lanes if 16 divides n."""
        rows = n // WIDTH if spread else n
        across = rows * _order([2, 2, 2, 2] if spread else [])
        return cls(n, rows, np.add.outer(_order(radices(rows) or []), across).ravel())

    @property
    def frequencies(self) -> NDArray:
        """The frequency at each place of a spectrum, in cycles per sample."""
        return np.fft.fftfreq(self.n)[self.order]

    def polyphase(self, gains: NDArray) -> NDArray:
        """Return the filters ``[..., rate, n]`` from each set of samples to a folded spectrum.

        The gains ``[..., rate * n]`` are those of the oversampled block's bins.
        """
        aliases = gains.reshape(*gains.shape[:-1], -1, self.n)[..., self.order]
        rate = aliases.shape[-2]
        delays = clockwise(np.outer(np.arange(rate), self.order) / (rate * self.n))
        return np.fft.fft(aliases, axis=-2) * delays


class Waveform(NamedTuple):
    """A modulator: a chirp, an inverse DFT or a matrix, and a chirp. Then comes its pulse."""

    pre_chirp: NDArray  # [n]
    post_chirp: NDArray
    matrix: csr_array | None  # [n, n], in place of the inverse DFT
    pulse: NDArray  # [oversampling * n]: its gain in each bin
    shaped: bool  # whether the pulse also changes the signal at the samples' own times

    def sample_sets(self, oversampling: int) -> int:
        """Return how many sets of n samples a block needs, for terms of this oversampling."""
        return oversampling + self.shaped if oversampling > 1 else 1


class Needs(NamedTuple):
    """What a term's ``prepare`` asks for. Its kernel finds all of it in its ``Slot``."""

    evaluate: Callable[[], int]  # from ``jit.linked``
    oversampling: int  # of the samples that it reads and pulls on; 0 if it uses none
    in_frequency: bool  # whether it reads and pulls on the spectrum
    scratch: int  # complex rows, in units of a block's
    numbers: Sequence[float] | NDArray = ()
    table: Any = ()  # complex, with n entries for each block's worth of rows
    helper: Callable[[], int] = int  # a second kernel: an amplifier's measure, or a backward pass
    kept: int = 0  # complex rows as scratch, but each group's own, so they last between its calls
    behind: "Needs | None" = None  # a stage that takes the start of the scratch rows as its samples


class Moves(NamedTuple):
    """How a predictor steers the terms. The solver needs none of it."""

    controls: int = 0  # rows, for one step
    places: tuple[tuple[int, int], ...] = ()  # each term that moves, and its first control's row
    late: tuple[int, ...] = ()  # the terms whose moves look ahead


class Space:
    """Memory for one thread's unit of blocks. ``address`` is that of its first group's ``Work``.

    The terms' oversampling is 0, 1 or that of the pulse, and never grows along the list. The solver
    or predictor gets ``spare`` rows in each group, and a backward pass those of its ``tape``. A
    train takes as many groups as it needs.
    """

    def __init__(
        self,
        shape: Shape,
        waveform: Waveform,
        perturbation: ModuleType,
        terms: Sequence[Needs],
        spare: int,
        moves: Moves,
        tape: int,
        train_blocks: int | None,
    ) -> None:
        self._arrays: list[NDArray] = []
        self._waveform, self._terms, self._moves = waveform, terms, moves
        self.alerts = np.zeros(len(terms), np.int64)
        n, rows = shape.n, shape.rows
        unit = train_blocks or (1 if rows < n else WIDTH)
        starts = range(0, unit, WIDTH)
        self._groups = np.zeros(len(starts), np.int64)
        self._sets = waveform.sample_sets(max(term.oversampling for term in terms))
        delays = shape.polyphase(waveform.pulse).conj()
        if waveform.shaped:
            delays = np.concatenate([np.ones((1, n)), delays])
        slots = [self._slot(term, index, rows) for index, term in enumerate(terms)]
        self._behind = [t.behind and self._slot(t.behind, k, rows) for k, t in enumerate(terms)]
        shared = {
            "n": n,
            "rows": rows,
            "components": perturbation.COMPONENTS,
            "size": perturbation.COMPONENTS * rows,
            "perturbation": perturbation.act(),
            "spread": rows < n,
            "unit": unit,
            "group_count": len(starts),
            "groups": self._groups.ctypes.data,
            "train": train_blocks is not None,
            **self._transform(shape),
            **self._synthesis(shape),
            "places": self._keep(shape.order.argsort(), np.int64),
            "pre_chirp": self._keep(waveform.pre_chirp[shape.order], np.complex64),
            "post_chirp": self._keep(waveform.post_chirp / math.sqrt(n), np.complex64),
            "delays": self._keep(delays / n, np.complex64),
            "tape": self._rows(tape),
        }
        self._groups[:] = [self._group(shared, slots, start, spare) for start in starts]
        self.address = int(self._groups[0])
        self.size = sum(array.nbytes for array in self._arrays)

    def _slot(self, term: Needs, index: int, rows: int) -> Slot:
        """Return what a term has in common in all groups."""
        return Slot(
            evaluate=term.evaluate(),
            helper=term.helper(),
            oversampling=term.oversampling,
            first=rows if self._waveform.shaped and term.oversampling > 1 else 0,
            signal=0,
            time_slope=0,
            behind=0,
            adds_in_time=False,
            adds_in_frequency=False,
            numbers=self._keep(term.numbers, np.float32),
            table=self._keep(term.table, np.complex64),
            scratch=self._rows(2 * term.scratch * rows),
            kept=0,
            value=0,
            scale=0,
            move=0,
            alert=self.alerts[index:].ctypes.data,
        )

    def _group(self, shared: dict[str, int], slots: list[Slot], start: int, spare: int) -> int:
        """Lay out the group that begins at this block of the unit, and return its address."""
        terms, moves, sets = self._terms, self._moves, self._sets
        rows, count = shared["rows"], len(terms)
        timed = sum(term.oversampling > 0 for term in terms)
        spectral = sum(term.in_frequency for term in terms)
        signal, spectrum = self._rows(2 * sets * rows), self._rows(2 * rows)
        time_slope = self._rows(2 * sets * rows) if timed > 1 else signal
        values, scales, bounds = self._rows(count), self._rows(count), self._rows(rows)
        slots = [
            slot._replace(
                signal=signal + 2 * slot.first * ROW_BYTES,
                time_slope=time_slope + 2 * slot.first * ROW_BYTES,
                kept=self._rows(2 * terms[index].kept * rows),
                value=values + index * ROW_BYTES,
                scale=scales + index * ROW_BYTES,
            )
            for index, slot in enumerate(slots)
        ]
        capacity = min(WIDTH, shared["unit"] - start)
        work = Work(
            **shared,
            **self._view(slots, range(count)),
            start=start,
            capacity=capacity,
            members=self._rows(1, np.arange(WIDTH) < capacity),
            symbols=self._rows(2 * rows),
            perturbed=self._rows(2 * rows),
            signal=signal,
            spectrum=spectrum,
            time_slope=time_slope,
            spectrum_slope=self._rows(2 * rows) if spectral > 1 else spectrum,
            given_bounds=bounds,
            bounds=self._rows(rows) if shared["size"] > rows else bounds,
            slopes=signal,
            on_samples=self._keep([0], np.int64),
            region=self._rows(3),
            rms=self._rows(1),
            amplitudes=self._rows(1),
            weights=self._rows(count),
            references=self._rows(count),
            values=values,
            scales=scales,
            controls=self._rows(moves.controls),
            control_slopes=self._rows(moves.controls),
            spare=self._rows(spare),
            early=0,
            late=0,
        )
        for index, place in moves.places:
            slots[index] = slots[index]._replace(move=place)
        if moves.late:
            late = work._replace(**self._view(slots, moves.late))
            work = work._replace(late=self._keep(late, np.int64))
        others = [index for index in range(count) if index not in moves.late]
        early = work._replace(**self._view(slots, others))
        return self._keep(work._replace(early=self._keep(early, np.int64)), np.int64)

    def _view(self, slots: Sequence[Slot], chosen: Sequence[int]) -> dict[str, int]:
        """Return the fields that say which terms are evaluated together."""
        terms, addresses, in_frequency = self._terms, [], False
        written = set()  # the first rows of what the terms so far have left in time_slope
        for index in chosen:
            slot = slots[index]
            slot = slot._replace(adds_in_time=slot.first in written, adds_in_frequency=in_frequency)
            if behind := self._behind[index]:
                slot = slot._replace(behind=self._keep(_fed_by(slot, behind), np.int64))
            addresses.append(self._keep(slot, np.int64))
            if terms[index].oversampling:
                written.add(slot.first)
            in_frequency |= terms[index].in_frequency
        oversampling = max([1, *(terms[index].oversampling for index in chosen)])
        return {
            "sets": self._waveform.sample_sets(oversampling),
            "in_time": 0 in written,
            "in_frequency": in_frequency,
            "term_count": len(addresses),
            "terms": self._keep(addresses, np.int64),
        }

    def _transform(self, shape: Shape) -> dict[str, int]:
        """Return the fields that the FFT reads."""
        passes, span, lanes = [], shape.rows, np.arange(WIDTH)
        for radix in radices(shape.rows) or []:
            twiddles = clockwise(np.outer(np.arange(span // radix), np.arange(1, radix)) / span)
            span //= radix
            passes.append([radix, span, self._keep(twiddles, np.complex64)])
        distances = np.array([[8], [4], [2], [1]])
        second = lanes & distances > 0
        stages = np.stack([second / 2, second * (lanes % distances) / (2 * distances)])
        weave = np.outer(shape.order[::WIDTH] if shape.rows < shape.n else [], lanes) / shape.n
        return {
            "transform": transform(),
            "pass_count": len(passes),
            "passes": self._keep(passes, np.int64),
            "weave": self._keep(clockwise(weave), np.complex64),
            "stages": self._keep(clockwise(stages), np.complex64),
        }

    def _synthesis(self, shape: Shape) -> dict[str, int]:
        """Return the fields that take symbols to samples. A matrix is scaled as the FFT is."""
        if self._waveform.matrix is None:
            return {"synthesis": transform(), "starts": 0, "columns": 0, "entries": 0, "product": 0}
        matrix = self._waveform.matrix[:, shape.order] * math.sqrt(shape.n)
        both = vstack([matrix.conj().T, matrix], format="csr")
        return {
            "synthesis": multiply(),
            "starts": self._keep(both.indptr, np.int64),
            "columns": self._keep(both.indices, np.int64),
            "entries": self._keep(both.data, np.complex64),
            "product": self._rows(2 * shape.n),
        }

    def _keep(self, values: Any, dtype: Any) -> int:
        """Return the address of a copy that lives as long as this space."""
        self._arrays.append(np.array(values, dtype, order="C"))
        return self._arrays[-1].ctypes.data

    def _rows(self, count: int, first: NDArray | None = None) -> int:
        """Return the aligned address of so many real rows, or half as many complex ones."""
        memory = np.empty((count + 1) * ROW_BYTES, np.uint8)
        self._arrays.append(memory)
        offset = -memory.ctypes.data % ROW_BYTES
        if first is not None:
            memory[offset : offset + ROW_BYTES].view(np.float32)[:] = first
        return memory.ctypes.data + offset


def _fed_by(first: Slot, behind: Slot) -> Slot:
    """Return the slot of a term's second stage, which works in place on the first one's outputs."""
    return behind._replace(
        signal=first.scratch,
        time_slope=first.scratch,
        adds_in_frequency=first.adds_in_frequency,
        kept=first.kept,
        value=first.value,
        scale=first.scale,
        move=first.move,
    )


def clockwise(turns: NDArray) -> NDArray:
    """Return ``exp(-j 2 pi turns)``."""
    return np.exp(-2j * np.pi * turns)


def _order(passes: list[int]) -> NDArray:
    """Return the bin that passes of these radices leave at each place."""
    order = np.zeros(1, np.int64)
    for radix in reversed(passes):
        order = np.add.outer(np.arange(radix), radix * order).ravel()
    return order
