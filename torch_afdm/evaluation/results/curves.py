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
    """Draw each curve's points against the SNR, with their intervals.

    On a logarithmic axis, a point without events is marked below all others. Its upper bound could
    lie above their rates, and pass for the worst result.
    """
    per_bit = all("ebno_db" in point for points in curves.values() for point in points)
    keys = "ebno_db" if per_bit else "snr_db", "rate", "low", "high"
    logarithmic = not measure.startswith("pd")
    zeros = []
    least = 1.0
    for name, points in curves.items():
        table = np.array([[point[key] for key in keys] for point in points], float).reshape(-1, 4)
        seen = (table[:, 1] > 0) | (not logarithmic)
        snr, rate, low, high = table[seen].T
        axes.plot(snr, rate, **styles[name])
        axes.vlines(snr, low, high, color=styles[name]["color"], linewidth=0.8)
        if not seen.all():
            zeros.append((table[~seen, 0], styles[name]))
            least = min(least, table[:, 3].min())
    axes.set(xlabel="Eb/N0 (dB)" if per_bit else "SNR (dB)", ylabel=RATES[measure])
    axes.locator_params("x", steps=[1, 2, 5, 10])
    if zeros:
        mark_zeros(axes, zeros, "No\nalarms" if measure == "pfa" else "No\nerrors")
    if logarithmic:
        decades(axes, "y", least)
    else:
        axes.set_ylim(-0.03, 1.03)
