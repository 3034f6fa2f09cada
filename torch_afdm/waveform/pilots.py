"""Other places for a frame's pilots, with as much data and as much pilot energy."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_afdm.parts.roles import Modulator
from .frame import Frame
from .otfs import OTFS
from .spectral import phasor, power
from .subband import Subband

# The highest power of the pilots' own samples. More would be a peak for the amplifier.
_HIGHEST_POWER = 2.0
# How much a step in Doppler counts beside one in delay: from whole columns of a grid to whole rows.
_ASPECTS = (0.0, 0.5, 1.0, 2.0, 1e4)
# The share of a cluster that has pilots, in its middle. The rest is their guard. Zero leaves one.
_FILLS = (0.0, 1 / 3, 1 / 2, 1.0)


def symbol_grid(modulator: Modulator) -> Tensor:
    """Return the symbols ``[rows, columns]`` whose echoes differ only by a cyclic shift.

    For OTFS those are Doppler bins and delay bins. Other modulators have one row.
    """
    if isinstance(modulator, Subband):
        return modulator.order.cpu()[symbol_grid(modulator.inner)]
    rows = modulator.doppler_bins if isinstance(modulator, OTFS) else 1
    return torch.arange(modulator.n, device="cpu").view(rows, -1)


def pilots_and_guards(frame: Frame) -> Tensor:
    """Return a frame's pilots, and the empty subcarriers whose energy they have: bool ``[n]``."""
    taken = frame.pilots != 0
    count = round(float(power(frame.pilots).sum()))
    while int(taken.sum()) < count:
        beside = (taken.roll(1) | taken.roll(-1)) & frame.empty & ~taken
        if not beside.any():
            break
        taken = taken | beside
    return taken


def is_peaky(modulator: Modulator, frame: Frame) -> bool:
    """Tell whether a frame's pilots would be a peak in a modulator's samples."""
    return bool(power(modulator(frame.pilots)).max() > _HIGHEST_POWER)


def layouts(modulator: Modulator, frame: Frame) -> Iterator[Frame]:
    """Yield frames that have their pilots and guards in evenly spread clusters.

    All other empty subcarriers, and the reserved ones, stay where they are.
    """
    taken, grid = pilots_and_guards(frame), symbol_grid(modulator)
    usable, count = frame.data | taken, int(taken.sum())
    energy = float(power(frame.pilots).sum())
    if len(grid) == 1:  # Clusters spread evenly over what is usable.
        grid = grid[usable[grid]].unsqueeze(0)
    numbers = {*range(1, 7), *(count // size for size in (1, 2, 3, 4, 5, 7, 9))}
    aspects = _ASPECTS if len(grid) > 1 else _ASPECTS[:1]
    for clusters, aspect in itertools.product(sorted(numbers), aspects):
        if not 0 < clusters <= min(count, grid.shape[1]):
            continue
        nearest = _by_distance(grid, clusters, aspect)
        nearest = nearest[usable[nearest]][:count]
        data = usable.index_fill(0, nearest, False)
        for pilots in sorted({max(clusters, round(fill * count)) for fill in _FILLS}):
            # A chirp has no peak, and a flat spectrum: over all the pilots, or in each cluster.
            for period in sorted({pilots, round(pilots / clusters)}):
                phases = math.pi * torch.arange(pilots, device="cpu").double().square() / period
                values = torch.zeros_like(frame.pilots)
                values[nearest[:pilots].sort().values] = phasor(phases) * math.sqrt(energy / pilots)
                yield Frame(data, values, frame.reserved)


def _by_distance(grid: Tensor, clusters: int, aspect: float) -> Tensor:
    """Return a grid's symbols, the nearest to the middle of a cluster first."""
    rows, columns = (torch.arange(size, device="cpu") for size in grid.shape)
    middles = (2 * torch.arange(clusters, device="cpu") + 1) * len(columns) // (2 * clusters)
    across = (columns.unsqueeze(-1) - middles).abs().amin(-1).double()
    down = (rows - len(rows) // 2).abs().double().unsqueeze(-1)
    # Rectangles, each of whose rims fills from the middle of its sides.
    distance = torch.maximum(across, aspect * down) + 1e-6 * (across + down)
    return grid.flatten()[distance.flatten().argsort(stable=True)]
