"""The plots that several results share: sidelobes and rates."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from torch_afdm.drawing.axes import decades, mark_zeros
from torch_afdm.drawing.styles import Style
from .files import Row

RATES = {
    "ber": "BER",
    "bler": "Block error rate",
    "pd": "Detection probability",
    "pd_all": "Probability of detecting all",
    "pfa": "False alarms per cell",
}
SIDELOBES = "Mean sidelobe power (dB)"


def draw_lobes(axes: Axes, powers: ArrayLike, style: Style) -> None:
    """Draw the linear mean power of lags 1 to n - 1, in dB."""
    levels = 10 * np.log10(np.maximum(powers, 1e-7))
    axes.plot(range(1, len(levels) + 1), levels, **style)
    axes.set(xlabel="Lag (samples)", ylabel=SIDELOBES)


def draw_rates(
    axes: Axes, curves: Mapping[str, Sequence[Row]], measure: str, styles: Mapping[str, Style]
) -> None:
    """Draw each curve's points against the SNR."""
    per_bit = all("ebno_db" in point for points in curves.values() for point in points)
    keys = "ebno_db" if per_bit else "snr_db", "rate", "low", "high"
    tables = {name: [[p[key] for key in keys] for p in points] for name, points in curves.items()}
    axes.set(xlabel="Eb/N0 (dB)" if per_bit else "SNR (dB)", ylabel=RATES[measure])
    axes.locator_params("x", steps=[1, 2, 5, 10])
    draw_intervals(axes, tables, measure, styles)


def draw_intervals(
    axes: Axes, curves: Mapping[str, Sequence], rate: str | None, styles: Mapping[str, Style]
) -> None:
    """Draw curves whose rows hold x, y and the ends of y's interval. ``rate`` says if y is one.

    On a logarithmic axis, a point without events is marked below all others. Its upper bound could
    lie above their rates, and pass for the worst result.
    """
    logarithmic = is_rare(rate)
    zeros = []
    least = 1.0
    for name, rows in curves.items():
        table = np.array(rows, float).reshape(-1, 4)
        seen = (table[:, 1] != 0) | (not logarithmic)
        x, y, low, high = table[seen].T
        axes.plot(x, y, **styles[name])
        axes.vlines(x, low, high, color=styles[name]["color"], linewidth=0.8)
        if not seen.all():
            zeros.append((table[~seen, 0], styles[name]))
            least = min(least, table[:, 3].min())
    if zeros:
        mark_zeros(axes, zeros, "No\nalarms" if rate == "pfa" else "No\nerrors")
    if logarithmic:
        decades(axes, "y", least)
    elif rate:
        axes.set_ylim(-0.03, 1.03)


def is_rare(rate: str | None) -> bool:
    """Tell whether a rate counts rare events, and so needs a logarithmic axis."""
    return rate in ("ber", "bler", "pfa")
