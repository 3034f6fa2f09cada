"""The picture of an ambiguity function."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from torch_afdm.drawing.axes import draw_surface

_LEAST_LAGS, _MOST_DEPTH_DB = 8, 100


def draw_ambiguity(
    levels_db: NDArray,
    axes: Axes,
    *,
    lag_weights: Sequence[float] | None,
    doppler_reach: float | None,
    band: Sequence[float] | None,
    acf: str | None,
) -> None:
    """Draw levels ``[shifts, n]`` from lag 0 about their main lobe, and outline the zone.

    The other arguments are the attributes of :class:`Scores`.
    """
    n = levels_db.shape[1]
    zone = np.r_[False, np.ones(n - 1, bool) if lag_weights is None else np.greater(lag_weights, 0)]
    farthest = n // 2 if acf == "periodic" else n - 1
    last = min(max(2 * int(np.flatnonzero(zone).max(initial=0)), _LEAST_LAGS), farthest)
    # Without a prefix, a negative lag is the mirror image of a positive one.
    before = levels_db[:, -last:] if acf == "periodic" else levels_db[::-1, last:0:-1]
    shown = np.hstack([before, levels_db[:, : last + 1]])
    shifts = np.linspace(-1, 1, len(shown)) * (doppler_reach or 1)
    lowest = np.quantile(shown.clip(-_MOST_DEPTH_DB), 0.02)
    depth = max(5 * math.ceil(-lowest / 5), 5)
    draw_surface(axes, np.arange(-last, last + 1), shifts, shown, 0, depth)
    axes.set(xlabel="Lag (samples)", ylabel="Doppler shift (subcarrier spacings)")
    if band is None:
        return
    low, high = band
    line: dict = {"color": "#FF7F0E", "linewidth": 0.7}
    edges = np.flatnonzero(np.diff(np.r_[zone[: last + 1], False])) + 0.5
    for first, end in edges.reshape(-1, 2):
        corners = np.array([[first, end, end, first, first], [low, low, high, high, low]])
        axes.plot(*corners, **line, label="Zone")
        axes.plot(*-corners, **line, linestyle=":", label="Its mirror image")
