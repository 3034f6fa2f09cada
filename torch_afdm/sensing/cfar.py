"""Constant-false-alarm-rate detection, along the delays or over a map."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError

Extent = int | Sequence[int]
_RANK = 0.75
# Cells whose training cells are sorted at once.
_SORTED = 2**15


def ca_cfar(
    cells: Tensor, pfa: float = 1e-6, training: Extent = 8, guard: Extent = 2, edge: str = "wrap"
) -> Tensor:
    """Return which cells exceed ``pfa^(-1/N) - 1`` times the sum of their N training cells.

    That meets ``pfa`` exactly in white Gaussian noise.

    Args:
        cells: Linear powers, real ``[..., delays]`` or ``[..., shifts, delays]``. The work is done
            in single precision at least.
        pfa: Nominal false-alarm probability per cell.
        training: Training cells on each side. A pair, for shifts and delays, makes the window a
            rectangle over the last two axes.
        guard: Cells left out on each side, next to the one under test; a number or such a pair.
        edge: ``"wrap"`` continues the delays at the other end, as suits a periodic filter.
            ``"truncate"`` uses the cells that exist, and raises the threshold to keep ``pfa``.
            The shifts are always truncated.

    Example:
        >>> cells = torch.ones(32).index_fill(0, torch.tensor([5]), 100)
        >>> ca_cfar(cells).nonzero()
        tensor([[5]])
    """
    return cells > ca_thresholds(cells, pfa, training, guard, edge)


def ca_thresholds(cells: Tensor, pfa: float, training: Extent, guard: Extent, edge: str) -> Tensor:
    """Return what each cell must exceed in :func:`ca_cfar`."""
    window = _Window(cells, training, guard, edge)
    factor = torch.expm1(-math.log(check.fraction("pfa", pfa)) / window.counts)
    return factor * sum(window.around(window.cells, 0.0))


def os_cfar(
    cells: Tensor,
    pfa: float = 1e-6,
    training: Extent = 8,
    guard: Extent = 2,
    edge: str = "wrap",
    rank: float = _RANK,
) -> Tensor:
    """Return which cells exceed a multiple of one of their ordered training cells.

    Other targets among those cells then hardly raise the threshold. The multiple is Rohling's
    (IEEE Trans. AES 19, 1983), and meets ``pfa`` exactly in white Gaussian noise. ``rank`` is the
    share of training cells up to the chosen one. The other arguments are those of :func:`ca_cfar`.
    """
    window = _Window(cells, training, guard, edge)
    order, factor = _ordered_thresholds(window, pfa, rank)
    level = window.cells / factor
    # Counting the cells below a level is several times faster than sorting them.
    below = sum((other < level).to(level) for other in window.around(window.cells, math.inf))
    return below >= order


def os_thresholds(cells: Tensor, pfa: float, training: Extent, guard: Extent, edge: str) -> Tensor:
    """Return what each cell must exceed in :func:`os_cfar`, for maps ``[trials, ...]``."""
    window = _Window(cells, training, guard, edge)
    order, factor = _ordered_thresholds(window, pfa, _RANK)
    places, levels = order.cpu().long().unsqueeze(-1) - 1, []
    for some in window.cells.cpu().split(max(1, _SORTED // cells[0].numel())):
        others = torch.stack(list(window.around(some, math.inf)), -1)
        ordered = torch.from_numpy(np.sort(others.numpy()))
        levels.append(ordered.gather(-1, places.expand(*some.shape, 1)).squeeze(-1))
    return factor * torch.cat(levels).to(factor)


def _ordered_thresholds(window: "_Window", pfa: float, rank: float) -> tuple[Tensor, ...]:
    """Return :func:`_ordered_threshold` for each cell's number of training cells."""
    pfa, rank = check.fraction("pfa", pfa), check.fraction("rank", rank)
    counts, places = window.counts.cpu().long().unique(return_inverse=True)
    table = [_ordered_threshold(count, pfa, rank) for count in counts.tolist()]
    return torch.tensor(table, dtype=torch.float64)[places].to(window.cells).unbind(-1)


@functools.lru_cache(1024)
def _ordered_threshold(count: int, pfa: float, rank: float) -> tuple[int, float]:
    """Return which of the ordered cells to take, from 1, and its factor."""
    rest = count - np.arange(math.ceil(rank * count))
    level = brentq(lambda v: np.log1p(math.exp(v) / rest).sum() + math.log(pfa), -50, 700)
    return len(rest), math.exp(level)


class _Window:
    """The training cells about each cell. ``counts`` says how many exist."""

    def __init__(self, cells: Tensor, training: Extent, guard: Extent, edge: str) -> None:
        check.tensor("cells", cells)
        if not (cells.is_floating_point() and cells.ndim):
            raise TypeError("cells must be a real tensor of powers, such as output.abs().square()")
        check.finite("cells", cells)
        if check.holds_values(cells) and (cells < 0).any():
            raise ValueError("cells must be linear powers, but one is negative")
        self.wraps = check.choice("edge", edge, ("wrap", "truncate")) == "wrap"
        axes = 1 + any(isinstance(extent, Sequence) for extent in (training, guard))
        if cells.ndim < axes:
            raise ValueError("a window over two axes needs cells of [..., shifts, delays]")
        self.guards = _per_axis("guard", guard, axes)
        trained = _per_axis("training", training, axes)
        check.integer("training", trained[-1], 1)
        self.reaches = [a + b for a, b in zip(self.guards, trained, strict=True)]
        if (width := 2 * self.reaches[-1] + 1) > cells.shape[-1]:
            raise SettingError(
                f"`training` and `guard` make a window of {width} cells, "
                f"but there are {cells.shape[-1]}"
            )
        # In half precision, a sum drops its small terms and the factor its digits.
        self.cells = cells.to(torch.promote_types(cells.dtype, torch.float32))
        self.counts: Tensor = sum(self.around(self.cells.new_ones(cells.shape[-axes:]), 0.0))  # type: ignore[assignment]

    def around(self, values: Tensor, missing: float) -> Iterator[Tensor]:
        """Yield the values shifted by each offset of the window."""
        *rows, reach = self.reaches
        sizes = values.shape[-len(self.reaches) :]
        if self.wraps:
            values = torch.cat([values[..., -reach:], values, values[..., :reach]], -1)
        values = pad(values, [0 if self.wraps else reach] * 2 + rows * 2, value=missing)
        for offsets in itertools.product(*(range(-r, r + 1) for r in self.reaches)):
            if any(abs(offset) > g for offset, g in zip(offsets, self.guards, strict=True)):
                spans = zip(self.reaches, offsets, sizes, strict=True)
                part: tuple = (..., *(slice(r + k, r + k + size) for r, k, size in spans))
                yield values[part]


def _per_axis(name: str, extent: Extent, axes: int) -> list[int]:
    given = list(extent) if isinstance(extent, Sequence) else [extent] * axes
    if len(given) != axes:
        raise SettingError(
            f"`{name}` must be a number, or a pair for shifts and delays, but is {extent}"
        )
    return [check.integer(name, count, 0) for count in given]
