"""Logarithmic axes that always have ticks, and surfaces."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import NDArray

from .styles import Style

_BAND, _ZEROS = 0.13, "zeros"  # that band's share of the axes' height, and its name
_MARK = 0.1, 0.06  # the shares of the axes' width and height that a number takes
_STILL = 0.03  # of those, within which points count as one
_MARK_STYLE: dict = {"textcoords": "offset points", "size": "small", "ha": "right"}


def decades(axes: Axes, along: str, least: float = 1.0) -> None:
    """Make the axis ``"x"`` or ``"y"`` logarithmic, over whole decades about what is drawn.

    Without anything above zero, it runs from ``least`` to 1.
    """
    axis = "xy".index(along)
    low, high = np.asarray(axes.dataLim.minpos)[axis], axes.dataLim.max[axis]
    if not 0 < low <= high < math.inf:
        low, high = least, 1.0
    top = math.ceil(math.log10(high) - 1e-9)
    bottom = min(math.floor(math.log10(low) + 1e-9), top - 1)
    band = (top - bottom) * _BAND / (1 - _BAND) * _has_band(axes)
    axes.set(**{f"{along}lim": (10.0 ** (bottom - band), 10.0**top)})
    axes.set(**{f"{along}scale": "log"})
    ticks = (axes.xaxis, axes.yaxis)[axis]
    ticks.set_minor_formatter(NullFormatter())
    for minor in (False, True) if band else ():  # No scale holds in the band.
        places = ticks.get_ticklocs(minor=minor)
        ticks.set_ticks(places[(places >= 10.0**bottom) & (places <= 10.0**top)], minor=minor)


def ones_twos_fives(axes: Axes) -> None:
    """Make the x axis logarithmic with plain numbers, and wide enough to have two of them."""
    low, high = axes.dataLim.intervalx
    margin = max(1.8, math.sqrt(6.5 * low / high))
    axes.set(xlim=(low / margin, high * margin), xscale="log")
    steps = (1, 2, 5) if high < 300 * low else (1,)
    axes.xaxis.set(major_locator=LogLocator(subs=steps), major_formatter="{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def mark_zeros(axes: Axes, curves: Sequence[tuple[NDArray, Style]], words: str) -> None:
    """Mark where each curve is zero, in a labelled band that :func:`decades` then keeps free."""
    edge, whole = axes.get_xaxis_transform(), axes.transAxes
    if not _has_band(axes):
        axes.fill_between([0, 1], _BAND, color="0.92", transform=whole, zorder=1.9, gid=_ZEROS)
        size = axes.yaxis.label.get_fontsize()
        axes.text(1.02, _BAND / 2, words, transform=whole, size=size, va="center")
    for row, (places, style) in enumerate(curves):
        height = np.full(len(places), _BAND * (row + 1) / (len(curves) + 1))
        marks: Style = style | {"linestyle": "", "label": None}
        axes.plot(places, height, transform=edge, **marks)


def mark_values(axes: Axes, curves: Iterable[tuple[Sequence, Sequence[str], str]]) -> None:
    """Write a text beside each x and y of each curve, in its colour, wherever there is room.

    A curve whose points all but coincide does not depend on those values, and gets none.
    """
    axes.autoscale_view()
    to_axes, taken = axes.transData + axes.transAxes.inverted(), list[NDArray]()
    for points, texts, colour in curves:
        places = to_axes.transform(np.array(points, float).reshape(-1, 2))
        inside = ((places >= 0) & (places <= 1)).all(-1)
        if inside.sum() > 1 and (np.ptp(places[inside], axis=0) < _STILL).all():
            continue
        for index in np.flatnonzero(inside).tolist():
            if not any((abs(places[index] - other) < _MARK).all() for other in taken):
                taken.append(places[index])
                axes.annotate(texts[index], points[index], (-3, 4), color=colour, **_MARK_STYLE)


def draw_surface(
    axes: Axes, across: NDArray, up: NDArray, levels_db: NDArray, top: float, span: float
) -> None:
    """Draw levels ``[up, across]``, darker the higher, from ``top`` down over ``span`` dB."""
    axes.grid(False)
    scale = {"vmin": top - span, "vmax": top, "cmap": "Blues", "rasterized": True}
    mesh = axes.pcolormesh(across, up, levels_db.clip(top - span), **scale)  # type: ignore[arg-type]
    axes.figure.colorbar(mesh, label="Relative power (dB)")


def _has_band(axes: Axes) -> bool:
    return any(part.get_gid() == _ZEROS for part in axes.collections)
