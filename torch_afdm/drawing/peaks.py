"""The distribution of the PAPR, as results and training draw it."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from .axes import decades


def ccdf(peaks_db: NDArray) -> NDArray:
    """Return levels and the shares of blocks above them, ``[2, points]``, down to ten blocks."""
    shares = np.geomspace(1, min(10 / len(peaks_db), 0.1), 200)
    return np.stack([np.quantile(peaks_db, 1 - shares), shares])


def draw_ccdf(axes: Axes, curve: Iterable[ArrayLike], oversampling: int, style: Mapping) -> None:
    """Draw what :func:`ccdf` returns."""
    axes.plot(*curve, **style)
    rate = f", {oversampling}x oversampled" if oversampling > 1 else ""
    axes.set(xlabel=f"PAPR{rate} (dB)", ylabel="CCDF")
    decades(axes, "y")
