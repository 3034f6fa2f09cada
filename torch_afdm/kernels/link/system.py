"""The equalizer's linear system, ``G = H^H H + N0 I``: its memory, and how it is dissected.

H has the taps ``H[k, (k - l) mod n]`` for l up to b, so G is a cyclic band matrix. Each of eight
double lanes holds a block.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..jit import inlined
from ..lanes import Rows
from ..rows import after
from ..structs import DoubleComplexes, DoubleRows, Int, Ints, pointer_to

# Stands for zero where entries decay, since subnormal numbers are slow. G is scaled to about 1.
DUST = 1e-60
# Complex rows that stay in the fastest cache.
TILE = 192


class System(NamedTuple):
    """Sizes, tables and work space. A band has b + 1 entries for each of the n unknowns."""

    n: Int
    b: Int
    bins: Int  # the modulator's DFTs, which take the samples in turn
    step_count: Int
    steps: Ints  # as from dissect
    twiddles: DoubleComplexes  # as from fft_tables
    order: Ints
    phases: DoubleComplexes  # a band, by which the taps are multiplied
    noise: DoubleRows  # N0, and the scale of the taps
    taps: DoubleRows  # a band
    gram: DoubleRows  # G from its diagonal to the right
    lower: DoubleRows  # a Cholesky factor from its diagonal to the left; the diagonal is inverted
    upper: DoubleRows  # its conjugate transpose, to the right
    columns: DoubleRows  # b of n + b entries
    given: DoubleRows
    solution: DoubleRows
    lags: DoubleRows
    scratch: DoubleRows
    spectrum: DoubleRows


system_at = pointer_to(System)


@inlined
def column_of(system: System, c: int) -> Rows:
    """Return one of the separator's columns."""
    return after(system.columns, c * (system.n + system.b))


def row_counts(n: int, b: int, bins: int) -> dict[str, int]:
    """Return how many rows each of a system's work spaces has, in their order in memory."""
    band = n * (b + 1)
    return {
        "noise": 2,
        "taps": band,
        "gram": band,
        "lower": band,
        "upper": band,
        "columns": b * (n + b),
        "given": n,
        "solution": n,
        "lags": n,
        "scratch": _padded(n, bins),
        "spectrum": _padded(n, bins),
    }


@functools.lru_cache(16)
def dissect(n: int, b: int) -> NDArray:
    """Return the steps ``[steps, 3]`` that take the unknowns apart.

    Each has the start of a run, of the b unknowns that separate it, and its stop. A run that is
    inverted whole has -1 for the second. The first step opens the cycle.
    """

    def steps(start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        # Below this length, a separator and its FFTs cost more than they save.
        if stop - start <= 7 * b + 58:
            yield start, -1, stop
            return
        middle = start + 2 ** round(math.log2((stop - start - b) / 2))  # That suits the FFT.
        yield start, middle, stop
        yield from steps(start, middle)
        yield from steps(middle + b, stop)

    return np.array([(0, n - b, n), *steps(0, n - b)], np.int64)


@functools.lru_cache(16)
def fft_tables(n: int, bins: int) -> tuple[NDArray, NDArray]:
    """Return the twiddles and the bit-reversed order for so many interleaved FFTs.

    The twiddles of a pass start at its butterflies' span, and the order for a size at that size.
    """
    turns, orders = [np.zeros(1)], [np.zeros(1, np.int64)] * 2
    while len(last := orders[-1]) * bins < _padded(n, bins):
        turns.append(np.arange(len(last)) / len(last))
        orders.append(np.concatenate([2 * last, 2 * last + 1]))
    order = np.concatenate(orders)[:, None] * bins + np.arange(bins)
    return np.exp(-1j * np.pi * np.concatenate(turns)).repeat(bins), order.flatten()


def _padded(n: int, bins: int) -> int:
    return bins << (2 * (n // bins) - 2).bit_length()
