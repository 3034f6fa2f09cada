"""The way of blocks into the work space, and out of it."""

from typing import NamedTuple

import numpy as np

from .elementary import power
from .jit import expanded, inlined, inner
from .lanes import (
    WIDTH,
    Rows,
    absolute,
    any_lane,
    imag,
    maximum,
    negate,
    real,
    splat,
    sqrt,
    where,
)
from .rows import ROW_BYTES, as_real, floats, transpose
from .structs import address_of, floats_at
from .work import (
    BIND,
    FROM_NORMALISED,
    PROJECT,
    TO_NORMALISED,
    Work,
    at,
    block_max,
    block_sum,
    bound_at,
    group_of,
    perturb,
)

_TINY = float(np.finfo(np.float32).tiny)


class Tables(NamedTuple):
    """A problem's bounds and weights, by address."""

    bounds: int  # [blocks, n]
    own_bounds: int  # 0 if one row serves every block
    weights: int  # [blocks, terms]
    own_weights: int


class Blocks(NamedTuple):
    """Blocks ``first`` to ``stop`` of C-ordered matrices in single precision, by address."""

    first: int
    stop: int
    symbols: int  # complex [blocks, n]
    tables: Tables
    theta0: int  # [blocks, n], real or complex as the perturbation is; 0 to start from zero
    result: int  # [blocks, n]
    modulate: int  # whether the result is the complex blocks that theta gives, or theta


@inlined
def blocks_in(work: Work, batch: Blocks, first: int) -> int:
    """Return how many blocks a group has, if it begins at block ``first``."""
    return min(work.capacity, batch.stop - first)


@expanded
def load_unit(work: Work, batch: Blocks, first: int) -> bool:
    """Do :func:`load` for each group of the unit that begins at block ``first``."""
    finite = True
    for index in range(work.group_count):
        group = group_of(work, index)
        finite &= load(group, batch, first + group.start, group.spare)
    return finite


@inner
def load(work: Work, batch: Blocks, first: int, theta: Rows) -> bool:
    """Fetch the group that begins at block ``first``. Tell whether its symbols are all finite.

    Lanes past its last block repeat that.
    """
    n = work.n
    count = blocks_in(work, batch, first)
    is_first = first == batch.first + work.start
    fetch(work, batch.symbols + 8 * n * first, count, 2, as_real(work.symbols))
    tables = batch.tables
    if tables.own_bounds or is_first:
        start = tables.bounds + 4 * n * first * tables.own_bounds
        fetch(work, start, count if tables.own_bounds else 1, 1, work.given_bounds)
    if tables.own_weights or is_first:
        weights = floats_at(tables.weights)
        cells = floats(work.weights)
        for lane in range(WIDTH):
            block = (first + min(lane, count - 1)) * tables.own_weights
            for term in range(work.term_count):
                cells[term * WIDTH + lane] = weights[block * work.term_count + term]
    finite = _normalise(work)
    perturb(work, theta, BIND)
    if batch.theta0:
        fetch(work, batch.theta0 + 4 * work.components * n * first, count, work.components, theta)
        perturb(work, theta, TO_NORMALISED)
    for k in range(work.size):
        theta[k] = where(bound_at(work, k) > 0, theta[k], 0) if batch.theta0 else splat(0)
    for _ in range(2 if batch.theta0 else 0):  # From far outside, the first leaves some rounding.
        perturb(work, theta, PROJECT)
    return finite


@inner
def store(work: Work, batch: Blocks, first: int, theta: Rows) -> None:
    """Write the group's perturbation. It spoils that, and ``work.perturbed``."""
    perturb(work, theta, FROM_NORMALISED)
    store_rows(work, batch, first, work.components, theta)


@inner
def store_rows(work: Work, batch: Blocks, first: int, parts: int, rows: Rows) -> None:
    """Write a number with 1 or 2 parts for each subcarrier. It spoils ``work.perturbed``."""
    count = blocks_in(work, batch, first)
    staged = as_real(work.perturbed)
    start = batch.result + 4 * parts * work.n * first
    for part in range(parts):
        for m in range(work.n):
            if work.spread:
                floats_at(start)[parts * m + part] = floats(rows)[_cell(work, m, parts, part)]
            else:
                staged[parts * m + part] = rows[parts * work.places[m] + part]
    if not work.spread:
        _unstage(staged, parts * work.n, start, count)


@inner
def store_signal(work: Work, batch: Blocks, first: int) -> None:
    """Write the group's samples."""
    count = blocks_in(work, batch, first)
    start = batch.result + 8 * work.n * first
    if not work.spread:
        _unstage(as_real(work.signal), 2 * work.n, start, count)
        return
    cells, samples = floats(work.signal), floats_at(start)
    for k in range(work.n):
        place = k + (k & -WIDTH)
        samples[2 * k], samples[2 * k + 1] = cells[place], cells[place + WIDTH]


@inner
def fetch(work: Work, start: int, count: int, parts: int, rows: Rows) -> None:
    """Put blocks of numbers with 1 or 2 parts in their places. It spoils ``work.perturbed``."""
    given, width = floats_at(start), parts * work.n
    if work.spread:
        for m in range(work.n):
            floats(rows)[_cell(work, m, parts, 0)] = given[parts * m]
            floats(rows)[_cell(work, m, parts, parts - 1)] = given[parts * m + parts - 1]
        return
    staged = as_real(work.perturbed)
    if count == 1:
        for column in range(width):
            staged[column] = splat(given[column])
    elif count == WIDTH and width >= WIDTH:
        for tile in range(0, width, WIDTH):
            column = min(tile, width - WIDTH)
            target = address_of(staged) + column * ROW_BYTES
            transpose(start + 4 * column, 4 * width, target, ROW_BYTES)
    else:
        for lane in range(WIDTH):
            for column in range(width):
                floats(staged)[column * WIDTH + lane] = given[min(lane, count - 1) * width + column]
    for m in range(work.n):
        for part in range(parts):
            rows[parts * work.places[m] + part] = staged[parts * m + part]


@inlined
def _cell(work: Work, m: int, parts: int, part: int) -> int:
    """Return where a part of subcarrier m lies among the floats of a block that is spread."""
    return work.places[m] + (parts - 1) * (work.places[m] & -WIDTH) + part * WIDTH


@inner
def _unstage(rows: Rows, width: int, start: int, count: int) -> None:
    """Write the first ``count`` lanes of so many real rows, each as one row of a matrix."""
    if count == WIDTH and width >= WIDTH:
        for tile in range(0, width, WIDTH):
            column = min(tile, width - WIDTH)
            source = address_of(rows) + column * ROW_BYTES
            transpose(source, ROW_BYTES, start + 4 * column, 4 * width)
        return
    for lane in range(count):
        for column in range(width):
            floats_at(start)[lane * width + column] = floats(rows)[column * WIDTH + lane]


@inlined
def _normalise(work: Work) -> bool:
    z = work.symbols
    largest = splat(0)
    probe = splat(0)
    energy = splat(0)
    for m in range(work.rows):
        largest = maximum(largest, maximum(absolute(real(z[m])), absolute(imag(z[m]))))
        probe += power(z[m] - z[m])
    # Dividing by the peak first keeps the squares from overflowing or vanishing.
    largest = block_max(work, largest)
    scale = where(largest < _TINY, 0, 1 / largest)
    for m in range(work.rows):
        z[m] = z[m] * scale
        energy += power(z[m])
    energy = block_sum(work, energy)
    scale = where(energy > 0, sqrt(work.n / energy), 0)
    work.amplitudes[0] = where(energy > 0, largest / scale, 0)
    work.rms[0] = where(energy > 0, work.amplitudes[0], 1)
    for m in range(work.rows):
        z[m] = z[m] * scale * at(work, work.pre_chirp, m)
    return not any_lane(negate(probe <= 0))
