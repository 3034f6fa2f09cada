"""Constant-false-alarm-rate detection, along the delays or over a map."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError, SettingTypeError
from torch_afdm.numerics.devices import cast
from .tapers import MapNoise
from .thresholds import Extents, Neighbourhood, averaging_factor, ordered_factor

Extent = int | Sequence[int]
_RANK = 0.75
# Cells whose training cells are sorted at once.
_SORTED = 2**15


def ca_cfar(
    cells: Tensor,
    pfa: float = 1e-6,
    training: Extent = 8,
    guard: Extent = 2,
    edge: str = "wrap",
    *,
    noise: MapNoise | None = None,
) -> Tensor:
    """Return which cells exceed ``pfa^(-1/N) - 1`` times the sum of their N training cells.

    That meets ``pfa`` exactly in white Gaussian noise. With ``noise``, the factor is the one that
    meets it on that map's correlated cells.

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
        noise: From :func:`map_noise`. Give it for a map with a taper, or with shifts that are
            closer than a resolution. None takes the cells to be independent.

    Example:
        >>> cells = torch.ones(32).index_fill(0, torch.tensor([5]), 100)
        >>> ca_cfar(cells).nonzero()
        tensor([[5]])
    """
    return cells > ca_thresholds(cells, pfa, training, guard, edge, noise)


def ca_thresholds(
    cells: Tensor,
    pfa: float,
    training: Extent,
    guard: Extent,
    edge: str,
    noise: MapNoise | None = None,
) -> Tensor:
    """Return what each cell must exceed in :func:`ca_cfar`."""
    window = _Window(cells, training, guard, edge, noise)
    pfa = check.fraction("pfa", pfa)
    if noise is None:  # This form can be traced.
        factor = torch.expm1(-math.log(pfa) / window.counts())
    else:
        factor = window.tabulated(lambda cells: averaging_factor(cells, pfa))
    return factor * sum(window.around(window.cells, 0.0))


def os_cfar(
    cells: Tensor,
    pfa: float = 1e-6,
    training: Extent = 8,
    guard: Extent = 2,
    edge: str = "wrap",
    rank: float = _RANK,
    *,
    noise: MapNoise | None = None,
) -> Tensor:
    """Return which cells exceed a multiple of one of their ordered training cells.

    Other targets among those cells then hardly raise the threshold. The multiple is Rohling's
    (IEEE Trans. AES 19, 1983), and meets ``pfa`` exactly in white Gaussian noise. With ``noise``,
    it meets a rate of 1e-6 or more within about 20% on that map's correlated cells. ``rank`` is the
    share of training cells up to the chosen one. The other arguments are those of :func:`ca_cfar`.
    """
    window = _Window(cells, training, guard, edge, noise)
    order, factor = _ordered_thresholds(window, pfa, rank)
    level = window.cells / factor
    # Counting the cells below a level is several times faster than sorting them.
    below = sum((other < level).to(level) for other in window.around(window.cells, math.inf))
    return below >= order


def os_thresholds(
    cells: Tensor,
    pfa: float,
    training: Extent,
    guard: Extent,
    edge: str,
    noise: MapNoise | None = None,
) -> Tensor:
    """Return what each cell must exceed in :func:`os_cfar`, for maps ``[trials, ...]``."""
    window = _Window(cells, training, guard, edge, noise)
    order, factor = _ordered_thresholds(window, pfa, _RANK)
    places, levels = order.cpu().long().unsqueeze(-1) - 1, []
    for some in window.cells.cpu().split(max(1, _SORTED // cells[0].numel())):
        others = torch.stack(list(window.around(some, math.inf)), -1)
        ordered = torch.from_numpy(np.sort(others.numpy()))
        levels.append(ordered.gather(-1, places.expand(*some.shape, 1)).squeeze(-1))
    return factor * torch.cat(levels).to(factor)


def _ordered_thresholds(window: "_Window", pfa: float, rank: float) -> tuple[Tensor, ...]:
    """Return each cell's order among its training cells, and the factor."""
    pfa, rank = check.fraction("pfa", pfa), check.fraction("rank", rank)
    return window.tabulated(lambda cells: ordered_factor(cells, pfa, rank)).unbind(-1)


class _Window:
    """The training cells about each cell."""

    def __init__(
        self, cells: Tensor, training: Extent, guard: Extent, edge: str, noise: MapNoise | None
    ) -> None:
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
        self._sizes = cells.shape[-axes:]
        self._correlations = _correlations(noise, self._sizes, self.reaches)

    def counts(self) -> Tensor:
        """Return how many training cells each cell has."""
        return sum(self.around(self.cells.new_ones(self._sizes), 0.0))  # type: ignore[return-value]

    def tabulated(self, function: Callable[[Neighbourhood], object]) -> Tensor:
        """Return a function of each cell's neighbourhood. Few differ, all of them near an edge."""
        kinds, places = zip(*map(self._along, range(len(self._sizes))), strict=True)
        table = np.array([function(cells) for cells in itertools.product(*kinds)], float)
        table = table.reshape(*map(len, kinds), *table.shape[1:])
        return cast(torch.from_numpy(table[np.ix_(*places)]), self.cells)

    def _along(self, axis: int) -> tuple[list[Extents], NDArray]:
        """Return the windows that occur along an axis, and which of them each cell has."""
        cells, reach = np.arange(self._sizes[axis]), self.reaches[axis]
        sides = np.sort(np.stack([cells, cells[::-1]], -1).clip(max=reach))
        if self.wraps and axis + 1 == len(self._sizes):
            sides[:] = reach
        _, first, places = np.unique(sides @ [reach + 1, 1], return_index=True, return_inverse=True)
        rest = self.guards[axis], self._correlations[axis]
        return [Extents(before, after, *rest) for before, after in sides[first].tolist()], places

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


def _correlations(
    noise: MapNoise | None, sizes: Sequence[int], reaches: Sequence[int]
) -> list[tuple[float, ...]]:
    """Return that of the cells along each axis of a window, as far as that reaches."""
    if noise is None:
        return [(1.0,)] * len(sizes)
    if not isinstance(noise, MapNoise):
        raise SettingTypeError(f"`noise` must come from map_noise, but is {noise!r}")
    axes = [noise.over_shifts, noise.over_delays][-len(sizes) :]
    # The cells may be cut out of a larger map.
    if any(len(values) < size for values, size in zip(axes, sizes, strict=True)):
        known = [len(values) for values in axes]
        raise SettingError(f"`noise` is that of a map of {known} cells, not of {list(sizes)}")
    return [values[: 2 * reach + 1] for values, reach in zip(axes, reaches, strict=True)]


def _per_axis(name: str, extent: Extent, axes: int) -> list[int]:
    given = list(extent) if isinstance(extent, Sequence) else [extent] * axes
    if len(given) != axes:
        raise SettingError(
            f"`{name}` must be a number, or a pair for shifts and delays, but is {extent}"
        )
    return [check.integer(name, count, 0) for count in given]
