"""Doppler shifts by interpolation, in NumPy.

A sum of ``exp(-j 2 pi shift t)`` over a short span of times is smooth in the shift. So its values
at a few Chebyshev nodes give it at every shift of a band. Times are in units of n samples, and
count from the middle of their span; shifts are in subcarrier spacings.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray
from scipy.special import jv, roots_legendre


class Band(NamedTuple):
    """All shifts from ``low`` to ``high``. A ``tolerance`` is a relative error in amplitude."""

    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def node_count(self, span: float, tolerance: float) -> int:
        """Return how many nodes a sum over this span needs."""
        return _series_length(math.pi * span * self.width / 2, tolerance)

    def nodes(self, span: float, tolerance: float) -> NDArray:
        """Return the shifts at which to take such a sum."""
        return self._at(chebpts1(self.node_count(span, tolerance)))

    def joining(self, count: int, middles: NDArray, shifts: NDArray) -> NDArray:
        """Return the weights ``[shifts, spans, count]`` that add up the sums of several spans.

        Each of those is known at ``count`` nodes. ``middles`` are the times of their middles.
        """
        places = (2 * shifts - self.low - self.high) / (self.width or 1)
        to_series = chebvander(chebpts1(count), count - 1).T * (2 / count)
        to_series[0] /= 2
        interpolation = chebvander(places, count - 1) @ to_series
        return turns(shifts, middles)[:, :, None] * interpolation[:, None, :]

    def quadrature(self, span: float, tolerance: float) -> tuple[NDArray, NDArray]:
        """Return the shifts and the weights that give such a sum's mean power over the band."""
        # A power has twice its amplitude's span, and Gauss's rule twice the order of its count.
        places, weights = roots_legendre(-(-self.node_count(2 * span, tolerance) // 2))
        return self._at(places), weights / 2

    def _at(self, places: NDArray) -> NDArray:
        return self.low + self.width * (places + 1) / 2


def turns(shifts: NDArray, times: NDArray) -> NDArray:
    """Return the phase of a target at each shift and time, complex ``[shifts, times]``."""
    return np.exp(-2j * np.pi * np.outer(shifts, times))


def centred(count: int, step: float) -> NDArray:
    """Return so many evenly spaced times about zero."""
    return (np.arange(count) - (count - 1) / 2) * step


@functools.lru_cache(256)
def _series_length(phase: float, tolerance: float) -> int:
    """The Chebyshev coefficients of ``exp(j phase x)`` have the size of ``2 J_k(phase)``."""
    count = math.floor(phase) + 1
    while 2 * jv(count, phase) > tolerance:
        count += 1
    return count
