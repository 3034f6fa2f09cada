"""Tapers over the frequencies and over the blocks, and what they do to a map's noise."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.numerics.series import centred, turns
from .filters import block_period

# As ``scipy.signal.get_window`` takes it: a name, or a name and its parameters.
Taper = str | Sequence[str | float]
# Points of a taper's response in each resolution cell, to find its first null.
_FINENESS = 64


class MapNoise(NamedTuple):
    """What becomes of white noise in a map.

    Attributes:
        loss_db: The SNR that the taper costs, both axes together.
        over_shifts: The correlation of two cells' amplitudes, by their distance in rows from 0.
        over_delays: The same, by their distance in samples.
    """

    loss_db: float
    over_shifts: tuple[float, ...]
    over_delays: tuple[float, ...]


def map_noise(
    signal: Tensor,
    dopplers: Tensor | Sequence[float],
    *,
    prefix: int | None = None,
    taper: Taper | None = None,
) -> MapNoise:
    """Return a map's ``loss_db`` in SNR, and the correlation of its cells for a CFAR's ``noise``.

    The arguments are those of :func:`range_doppler`, and the shifts must be evenly spaced. Only the
    shape of ``signal`` counts: its spectrum and its power over time are taken to be flat.

    Example:
        >>> import torch
        >>> train = torch.ones(64, 256, dtype=torch.cfloat)
        >>> round(map_noise(train, [0.0], prefix=18, taper=("chebwin", 70)).loss_db, 1)
        4.3
    """
    check.blocks("signal", signal)
    period, n = block_period(signal, prefix, "periodic"), signal.shape[-1]
    shifts = check.constants("dopplers", dopplers, -np.inf).reshape(-1).cpu().numpy()
    step = np.ptp(shifts) / (len(shifts) - 1) if len(shifts) > 1 else 0.0
    if not len(shifts) or np.any(np.abs(np.abs(np.diff(shifts)) - step) > 1e-3 * step):
        raise SettingError("`dopplers` must list evenly spaced shifts")
    of_bins = weights_of(taper, n) ** 2
    of_blocks = weights_of(taper, 1 if prefix is None else signal.shape[-2]) ** 2
    apart = step * np.arange(len(shifts))
    over_shifts = _correlation(of_blocks, period * apart) * _correlation(np.ones(n), apart / n)
    # About the band's middle a symmetric taper's correlation is real.
    lags = np.arange(n)
    over_delays = np.fft.ifft(of_bins / of_bins.mean()) * np.exp(-1j * np.pi * lags * (n - 1) / n)
    loss_db = 10 * np.log10(of_bins.mean() * of_blocks.mean())
    return MapNoise(float(loss_db), tuple(over_shifts.tolist()), tuple(over_delays.real.tolist()))


def weights_of(taper: Taper | None, count: int) -> NDArray:
    """Return a symmetric taper ``[count]`` with a mean of 1. Do not write to it."""
    if taper is None:
        return np.ones(count)
    parts = tuple(taper) if isinstance(taper, list | tuple) else (taper,)
    if not (parts and isinstance(parts[0], str)):
        raise SettingError(
            f"`taper` must be a name, as 'hann', or have its parameters, as ('chebwin', 70), but "
            f"is {taper!r}"
        )
    try:
        return _weights(parts, count)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise SettingError(f"`taper` {taper!r} makes no window of {count}: {error}") from None


def main_lobe(taper: Taper | None, count: int) -> float:
    """Return how far a taper's main lobe reaches on each side, in resolution cells."""
    if taper is None or count == 1:
        return 1.0
    response = np.abs(np.fft.rfft(weights_of(taper, count), _FINENESS * count))
    nulls = np.flatnonzero((np.diff(response) > 0) & (response[:-1] < response[0] / 2))
    return float(nulls[0] if len(nulls) else len(response)) / _FINENESS


@functools.lru_cache(64)
def _weights(taper: tuple, count: int) -> NDArray:
    from scipy.signal import get_window  # It takes a third of a second to load.

    weights = get_window(taper if taper[1:] else taper[0], count, fftbins=False)
    if not (np.isfinite(weights).all() and weights.mean() > 1e-3 * np.abs(weights).max() > 1e-12):
        raise ValueError("its weights have no positive sum")
    return weights / weights.mean()


def _correlation(powers: NDArray, cycles: NDArray) -> NDArray:
    """Return that of two weighted sums of noise whose phases part by so many cycles each step."""
    return (turns(cycles, centred(len(powers), 1)) @ powers).real / powers.sum()
