"""Offsets within a cap, and the values of reserved subcarriers within a ball."""

from ..elementary import dot, power
from ..jit import inlined, linked
from ..lanes import Rows, imag, maximum, pair, real, splat, sqrt, where
from ..structs import address_of, complex_rows_at
from ..work import APPLY, BIND, PROJECT, PULL_BACK, Work, block_sum, work_at
from . import offsets
from .offsets import PER_ENERGY, TINY

COMPONENTS = 2
# The row of ``work.region`` after the cap's.
MOST_ENERGY = 2


@linked
def act(address: int, rows: int, action: int) -> None:
    work, theta = work_at(address), complex_rows_at(rows)
    if action == BIND:
        _bind(work)
    elif action == APPLY:
        offsets.apply(work, theta)
    elif action == PULL_BACK:
        _pull_back(work, theta)
    elif action == PROJECT:
        _project(work, theta)
    else:
        offsets.convert(work, theta, action)


@inlined
def _bind(work: Work) -> None:
    """Set up the cap, and then put the scales of the steps in the place of its bounds."""
    offsets.bind_cap(work)
    work.on_samples[0] = False
    most, scale = splat(0), splat(0)
    for m in range(work.rows):
        given = work.given_bounds[m]
        most += where(given < 0, given * given, 0)
        work.bounds[m] = where(given < 0, 1, work.bounds[m])
        scale += work.bounds[m]
    work.region[MOST_ENERGY] = maximum(block_sum(work, most) / (work.rms[0] * work.rms[0]), TINY)
    scale = block_sum(work, scale) * (1 / work.n)
    for m in range(work.rows):
        work.bounds[m] = sqrt(scale * work.bounds[m])


@inlined
def _pull_back(work: Work, theta: Rows) -> None:
    """Only the data's energy is fixed."""
    symbols, slopes = work.symbols, complex_rows_at(address_of(work.slopes))
    outwards = splat(0)
    for m in range(work.rows):
        outwards += where(work.given_bounds[m] > 0, dot(symbols[m] + theta[m], slopes[m]), 0)
    outwards = block_sum(work, outwards) * work.region[PER_ENERGY]
    for m in range(work.rows):
        share = where(work.given_bounds[m] > 0, outwards, 0)
        slopes[m] = slopes[m] - (symbols[m] + theta[m]) * share


@inlined
def _project(work: Work, theta: Rows) -> None:
    values, energy = work.perturbed, splat(0)
    for m in range(work.rows):
        values[m] = theta[m] * where(work.given_bounds[m] < 0, 1, 0)
        theta[m] = theta[m] - values[m]
        energy += power(values[m])
    offsets.project(work, theta)
    energy, most = block_sum(work, energy), work.region[MOST_ENERGY]
    scale, finite = sqrt(most / maximum(energy, most)), energy < 1e38  # NaN is not.
    for m in range(work.rows):
        value = values[m] * scale
        theta[m] += pair(where(finite, real(value), 0), where(finite, imag(value), 0))
