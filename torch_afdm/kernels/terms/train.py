"""The sidelobe level of a train, over a band of Doppler shifts.

Each block is correlated at a few nodes. The blocks of a group are joined at the nodes of its longer
span, and the groups at the shifts of the band's quadrature, which lie across the lanes. The call
for the first group does that for all. Each call then takes the result back to its own samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_afdm.numerics.series import Band, centred, turns
from ..elementary import power
from ..jit import inlined, inner, linked
from ..lanes import WIDTH, Lanes, Rows, conj, maximum, pair, splat, where
from ..layout import Needs, Shape
from ..rows import ROW_BYTES, after, as_real, read
from ..structs import Floats, address_of, floats_at, real_rows_at
from ..work import (
    REFERENCE,
    Slot,
    Work,
    deposit,
    fft,
    group_of,
    ifft,
    lane_max,
    lane_sum,
    slot_at,
    train_sum,
    work_at,
)

# The first of a slot's numbers. The lags' weights follow.
NODES, GROUP_NODES, SHIFT_ROWS, LAGS, WEIGHTS = range(5)
# The real rows that the first call leaves for all.
VALUE, SCALE, PEAK, ENERGY = range(4)


class Memory(NamedTuple):
    """The scratch rows, which all groups share."""

    totals: Rows
    slope: Rows  # [n]
    spare: Rows  # [n]
    spectra: Rows  # [groups, 1 + nodes, n]: at rest, and at each node
    lags: Rows  # [lags, groups, nodes], and later their gradients
    cells: Rows  # [shift rows]: of one lag


def prepare(
    shape: Shape,
    oversampling: int,
    blocks: int,
    period: float,
    band: Band,
    tolerance: float,
    weights: Sequence[float],
) -> Needs:
    """The table is the turns ``[nodes, n]``. The numbers end in rows that join blocks and groups.

    Those are ``[group nodes, nodes]`` and ``[groups, group nodes, shift rows]``.
    """
    n, groups, members = shape.n, -(-blocks // WIDTH), min(blocks, WIDTH)
    nodes, group_nodes = band.nodes(1.0, tolerance), band.nodes(members * period, tolerance)
    shifts, shares = band.quadrature(blocks * period, tolerance / 100)
    within = band.joining(len(nodes), centred(members, period), group_nodes).transpose(0, 2, 1)
    between = band.joining(len(group_nodes), centred(groups, WIDTH * period), shifts)
    between = between.transpose(1, 2, 0) * np.sqrt(shares)
    shift_rows = -(-len(shifts) // WIDTH)
    sizes = [len(nodes), len(group_nodes), shift_rows, len(weights)]
    rows = 2 + len(weights) * groups * len(nodes) + shift_rows
    return Needs(
        evaluate=evaluate,
        oversampling=1,
        in_frequency=False,
        scratch=2 + groups * (1 + len(nodes)) + -(-rows // n),
        numbers=np.r_[sizes, weights, _as_rows(within), _as_rows(between)],
        table=turns(nodes, centred(n, 1 / n)),
    )


def _as_rows(table: NDArray) -> NDArray:
    """Return complex values as rows have them, which spares each read a shuffle."""
    rows = np.pad(table, [(0, 0), (0, 0), (0, -table.shape[-1] % WIDTH)]).reshape(-1, WIDTH)
    return np.hstack([rows.real, rows.imag]).ravel()


@inlined
def _row(table: Floats, row: int) -> Lanes:
    return pair(read(table, 2 * WIDTH * row), read(table, (2 * row + 1) * WIDTH))


@linked
def evaluate(address: int, own: int, mode: int) -> None:
    work, slot = work_at(address), slot_at(own)
    memory = _memory(work, slot)
    if not work.start:
        _take_totals(work, slot, memory.totals)
        for index in range(work.group_count):
            _correlate(group_of(work, index), slot, memory)
        total = splat(0)
        for lag in range(int(slot.numbers[LAGS])):
            total += _join(work, slot, memory, lag) * slot.numbers[WEIGHTS + lag]
        memory.totals[VALUE] = lane_sum(total)
    slot.value[0] = memory.totals[VALUE]
    if mode != REFERENCE:
        _pull_back(work, slot, memory)


@inlined
def _memory(work: Work, slot: Slot) -> Memory:
    n, nodes = work.n, int(slot.numbers[NODES])
    slope = after(slot.scratch, 2)
    lags = after(slope, n * (2 + work.group_count * (1 + nodes)))
    return Memory(
        totals=as_real(slot.scratch),
        slope=slope,
        spare=after(slope, n),
        spectra=after(slope, 2 * n),
        lags=lags,
        cells=after(lags, int(slot.numbers[LAGS]) * work.group_count * nodes),
    )


@inlined
def _take_totals(work: Work, slot: Slot, totals: Rows) -> None:
    """Find the train's largest amplitude, its energy over that, and the sum of its scales."""
    place = address_of(slot.scale) - address_of(work.scales)
    peak, energy, scale = splat(0), splat(0), splat(0)
    for index in range(work.group_count):
        peak = maximum(group_of(work, index).amplitudes[0], peak)
    totals[PEAK] = lane_max(peak)
    for index in range(work.group_count):
        group = group_of(work, index)
        energy += train_sum(group, _energies(group, totals))
        scale += train_sum(group, real_rows_at(address_of(group.scales) + place)[0])
    totals[ENERGY], totals[SCALE] = energy, scale


@inlined
def _energies(group: Work, totals: Rows) -> Lanes:
    relative = where(totals[PEAK] > 0, group.amplitudes[0] / totals[PEAK], 0)
    return relative * relative


@inlined
def _shares(group: Work, totals: Rows) -> Lanes:
    """Return each block's share of the train's energy, over the gain of a correlation."""
    return _energies(group, totals) / (maximum(totals[ENERGY], 1) * (group.n * group.n))


@inner
def _correlate(group: Work, slot: Slot, memory: Memory) -> None:
    """Fill in a group's spectra and lags."""
    n, nodes, index = group.n, int(slot.numbers[NODES]), group.start // WIDTH
    still, product = after(memory.spectra, index * (1 + nodes) * n), memory.spare
    shares = _shares(group, memory.totals) * group.members[0]
    for k in range(n):
        still[k] = group.signal[k]
    fft(group, still)
    for node in range(nodes):
        moving = after(still, (1 + node) * n)
        for k in range(n):
            moving[k] = group.signal[k] * slot.table[node * n + k]
        fft(group, moving)
        for m in range(n):
            product[m] = moving[m] * conj(still[m])
        ifft(group, product)
        for lag in range(int(slot.numbers[LAGS])):
            memory.lags[(lag * group.group_count + index) * nodes + node] = (
                product[1 + lag] * shares
            )


@inner
def _join(work: Work, slot: Slot, memory: Memory, lag: int) -> Lanes:
    """Return one lag's power at the shifts, and leave its gradient in place of the blocks' lags."""
    nodes, group_nodes = int(slot.numbers[NODES]), int(slot.numbers[GROUP_NODES])
    rows, cells = int(slot.numbers[SHIFT_ROWS]), memory.cells
    within = floats_at(address_of(slot.numbers) + 4 * (WEIGHTS + int(slot.numbers[LAGS])))
    between = floats_at(address_of(within) + 2 * ROW_BYTES * group_nodes * nodes)
    for row in range(rows):
        cells[row] = pair(0, 0)
    for index in range(work.group_count):
        lags = after(memory.lags, (lag * work.group_count + index) * nodes)
        for place in range(group_nodes):
            joined = pair(0, 0)
            for node in range(nodes):
                joined += lags[node] * _row(within, place * nodes + node)
            joined, first = lane_sum(joined), (index * group_nodes + place) * rows
            for row in range(rows):
                cells[row] += joined * _row(between, first + row)
    for index in range(work.group_count):
        lags = after(memory.lags, (lag * work.group_count + index) * nodes)
        for node in range(nodes):
            lags[node] = pair(0, 0)
        for place in range(group_nodes):
            joined, first = pair(0, 0), (index * group_nodes + place) * rows
            for row in range(rows):
                joined += cells[row] * conj(_row(between, first + row))
            joined = lane_sum(joined)
            for node in range(nodes):
                lags[node] += joined * conj(_row(within, place * nodes + node))
    total = splat(0)
    for row in range(rows):
        total += power(cells[row])
    return total


@inner
def _pull_back(group: Work, slot: Slot, memory: Memory) -> None:
    """Deposit the gradient for a group's samples. It spoils its spectra at the nodes."""
    n, nodes, index = group.n, int(slot.numbers[NODES]), group.start // WIDTH
    still, slope = after(memory.spectra, index * (1 + nodes) * n), memory.slope
    pulled, of_filter = memory.spare, after(still, n)
    scale = 2 * memory.totals[SCALE] * _shares(group, memory.totals)
    for node in range(nodes):
        for k in range(n):
            pulled[k] = pair(0, 0)
        for lag in range(int(slot.numbers[LAGS])):
            gradient = memory.lags[(lag * group.group_count + index) * nodes + node]
            pulled[1 + lag] = gradient * (scale * slot.numbers[WEIGHTS + lag])
        fft(group, pulled)
        moving = after(still, (1 + node) * n)
        for m in range(n):
            deposit(of_filter, m, conj(pulled[m]) * moving[m], node)
            pulled[m] = pulled[m] * still[m]
        ifft(group, pulled)
        for k in range(n):
            deposit(slope, k, pulled[k] * slot.table[node * n + k].conjugate(), node)
    ifft(group, of_filter)
    for k in range(n):
        deposit(group.time_slope, k, slope[k] + of_filter[k], slot.adds_in_time)
