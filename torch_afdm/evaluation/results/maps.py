"""The range-Doppler map of a CFAR run."""

from typing import NamedTuple, Self

import torch
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool2d

import torch_afdm.arguments.check as check
from torch_afdm.drawing.axes import draw_surface

_MOST = 96, 192  # speeds and ranges that a panel can show apart
_DEPTH_DB = 30.0


class RadarMap(NamedTuple):
    """One output of the radar's filter."""

    title: str
    power_db: Tensor  # [speeds, ranges], over the highest cell
    ranges_m: Tensor
    speeds_mps: Tensor
    targets: Tensor  # [2, targets]: their ranges and speeds
    alarms: Tensor | None = None  # [speeds, ranges], true for a cell above its threshold
    depth_db: float = _DEPTH_DB  # of the colour scale

    @classmethod
    def of(cls, content: list) -> Self:
        """Undo :meth:`as_list`."""
        title, *arrays = content
        power_db, ranges_m, speeds_mps, targets = map(torch.tensor, arrays[:4])
        found = cls(title, power_db, ranges_m, speeds_mps, targets)
        if places := arrays[4:]:
            alarms = torch.zeros(found.power_db.shape, dtype=torch.bool)
            alarms[*torch.tensor(places[0], dtype=torch.long)] = True
            found = found._replace(alarms=alarms)
        if depth := arrays[5:]:
            found = found._replace(depth_db=check.positive("a map's depth", depth[0]))
        return found

    def as_list(self) -> list:
        """Return the map at the size that is drawn, as plain values."""
        small = self._reduced()
        arrays = [values.double().nan_to_num(neginf=-999) for values in small[1:5]]  # type: ignore[union-attr]
        alarms = [] if small.alarms is None else [small.alarms.nonzero().T.tolist()]
        depth = [] if self.depth_db == _DEPTH_DB else [self.depth_db]
        rounded = (values.round(decimals=2).tolist() for values in arrays)
        return [self.title, *rounded, *alarms, *depth]

    def draw(self, axes: Axes) -> None:
        """Draw the cells, and over them marks whose size does not depend on the map's."""
        small = self._reduced()
        ranges, speeds = small.ranges_m.numpy(), small.speeds_mps.numpy()
        draw_surface(axes, ranges, speeds, small.power_db.numpy(), 0, self.depth_db)
        halo = [withStroke(linewidth=2.2, foreground="w")]  # It shows on the darkest cells too.
        mark: dict = {"linestyle": "", "fillstyle": "none", "clip_on": False, "in_layout": False}
        axes.plot(
            *self.targets.numpy(),
            marker="o",
            ms=11,
            color="k",
            label="Target",
            **mark,
            path_effects=halo,
        )
        if small.alarms is not None:
            rows, columns = small.alarms.numpy().nonzero()
            mark |= {"marker": "x", "ms": 4.5, "color": "#FF7F0E", "label": "Alarm"}
            axes.plot(ranges[columns], speeds[rows], **mark)
        axes.set(xlabel="Range (m)", ylabel="Speed away from the radar (m/s)")

    def about_targets(self, margin: int, depth_db: float) -> Self:
        """Return the ranges within so many cells of the targets', on a scale of this depth.

        Only the peaks among the alarms stay, since all of them would hide the cells.
        """
        levels = self.power_db[None]
        peaks = (levels >= max_pool2d(levels, 3, 1, 1))[0]
        places, step = self.targets[0], self.ranges_m[1]
        reach = (margin + 0.5) * step
        near = (self.ranges_m > places.min() - reach) & (self.ranges_m < places.max() + reach)
        return self._replace(
            power_db=self.power_db[:, near],
            ranges_m=self.ranges_m[near],
            alarms=None if self.alarms is None else (self.alarms & peaks)[:, near],
            depth_db=max(depth_db, _DEPTH_DB),
        )

    def _reduced(self) -> Self:
        """Merge neighbours into their highest. Left to the renderer, a thin peak could vanish."""
        up, across = (
            -(-size // most) for size, most in zip(self.power_db.shape, _MOST, strict=True)
        )

        def highest(cells: Tensor) -> Tensor:
            return max_pool2d(cells[None].double(), (up, across), ceil_mode=True)[0]

        return self._replace(
            power_db=highest(self.power_db),
            ranges_m=avg_pool1d(self.ranges_m[None], across, ceil_mode=True)[0],
            speeds_mps=avg_pool1d(self.speeds_mps[None], up, ceil_mode=True)[0],
            alarms=None if self.alarms is None else highest(self.alarms).bool(),
        )
