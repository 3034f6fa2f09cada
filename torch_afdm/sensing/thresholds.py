"""The factors on a CFAR's training cells that give a false-alarm rate in Gaussian noise."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

_DRAWS = 2**14
# Of the tilt that suits a sum of the training cells, the share that an ordered one is drawn with.
# It is below 1, since a false alarm there leaves the highest cells as they are.
_TILT = 0.75


class Extents(NamedTuple):
    """A window along one axis."""

    before: int  # the cells that exist on each side, with the guard
    after: int
    guard: int
    correlation: tuple[float, ...]  # of two cells' amplitudes, by their distance from 0

    @property
    def places(self) -> range:
        return range(-self.before, self.after + 1)

    @property
    def is_white(self) -> bool:
        return max(map(abs, self.correlation[1 : len(self.places)]), default=0) < 1e-9


Neighbourhood = tuple[Extents, ...]


@functools.lru_cache(1024)
def averaging_factor(cells: Neighbourhood, pfa: float) -> float:
    """Return the factor on the sum of the training cells. It is exact."""
    roots, powers = _independent_parts(cells)
    tilt = _tilt(roots[0], powers, pfa)
    return float(tilt * (roots[0] ** 2 / (1 + tilt * powers)).sum())


@functools.lru_cache(1024)
def ordered_factor(cells: Neighbourhood, pfa: float, rank: float) -> tuple[int, float]:
    """Return which of the ordered training cells to take, from 1, and the factor on it.

    For independent cells that is Rohling's. Correlated ones have no formula, so their factor comes
    from fixed draws that are tilted towards false alarms, and weighed back.
    """
    count = _count(cells)
    order = math.ceil(rank * count)
    if all(axis.is_white for axis in cells):
        rest = count - np.arange(order)
        level = brentq(lambda v: np.log1p(math.exp(v) / rest).sum() + math.log(pfa), -50, 700)
        return order, math.exp(level)
    levels, weights = _tilted_draws(cells, pfa)
    ratios = levels[:, 0] / np.partition(levels[:, 1:], order - 1)[:, order - 1]
    falling = np.argsort(-ratios)
    return order, float(np.interp(pfa, np.cumsum(weights[falling]), ratios[falling]))


def _count(cells: Neighbourhood) -> int:
    guarded = (sum(abs(place) <= axis.guard for place in axis.places) for axis in cells)
    return math.prod(len(axis.places) for axis in cells) - math.prod(guarded)


def _independent_parts(cells: Neighbourhood) -> tuple[NDArray, NDArray]:
    """Write the cell under test, and then the training cells, as sums of independent unit noises.

    The result is their weights ``[cells, parts]``, and each part's power in all training cells.
    The sum of those cells has no cross terms.
    """
    offsets = np.array([*itertools.product(*(axis.places for axis in cells))])
    training = (np.abs(offsets) > [axis.guard for axis in cells]).any(-1)
    places = np.vstack([np.zeros_like(offsets[:1]), offsets[training]])
    covariance = np.ones((len(places), len(places)))
    for axis, along in zip(cells, places.T, strict=True):
        covariance *= np.array(axis.correlation)[np.abs(along[:, None] - along)]
    values, vectors = np.linalg.eigh(covariance)
    roots = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-13 * values[-1]]
    powers, basis = np.linalg.eigh(roots[1:].T @ roots[1:])
    # The signs are the solver's choice, and would change the draws from one machine to the next.
    return roots @ (basis * np.where(roots[0] @ basis < 0, -1, 1)), powers.clip(0)


def _tilt(tested: NDArray, powers: NDArray, pfa: float) -> float:
    """Return the averaging factor over the one positive eigenvalue of its test.

    The test is a quadratic form in the parts, and the residue at that eigenvalue is its rate.
    """

    def excess(level: float) -> float:
        shrunk = 1 / (1 + math.exp(level) * powers)
        rate = (tested**2 * shrunk).sum() / (tested**2 * shrunk**2).sum()
        return np.log(shrunk).sum() + math.log(rate / pfa)

    # A cell that its training cells determine has a highest ratio, whose rate may lie above pfa.
    return math.exp(brentq(excess, -50, 300) if excess(300) < 0 else 300)


def _tilted_draws(cells: Neighbourhood, pfa: float) -> tuple[NDArray, NDArray]:
    """Return powers ``[draws, cells]`` with weak training cells, and each draw's probability."""
    roots, powers = _independent_parts(cells)
    variances = 1 / (1 + _TILT * _tilt(roots[0], powers, pfa) * powers)
    direction = roots[0] * np.sqrt(variances)
    direction /= np.linalg.norm(direction)
    stretch = 1 + (1 - variances).sum()  # of the power of the cell under test
    white = np.random.default_rng(0).standard_normal((2, _DRAWS, len(powers))) / math.sqrt(2)
    along = (white @ direction)[..., None] * direction
    parts = (white + (math.sqrt(stretch) - 1) * along) * np.sqrt(variances)
    logs = (white**2 - parts**2).sum((0, -1)) + np.log(variances).sum() + math.log(stretch)
    return ((parts @ roots.T) ** 2).sum(0), np.exp(logs) / _DRAWS
