"""Offsets within a spherical cap, backwards."""

from ...elementary import dot
from ...jit import inlined, linked
from ...lanes import Rows, maximum, splat, sqrt, where
from ...predictor import MOVES, THETA, UNPROJECTED, recorded, state_of
from ...regions.offsets import FAR_SIDE, PER_ENERGY, RIM, TINY, projection
from ...structs import address_of, complex_rows_at
from ...work import TO_NORMALISED, Work, block_sum, perturb, work_at
from ..tape import PROJECTION, PULL_BACK, UNITS, Gradients, gradients_of


@linked
def undo(address: int, record: int, action: int) -> None:
    work = work_at(address)
    d = gradients_of(work)
    d_theta = complex_rows_at(address_of(d.theta))
    if action == UNITS:
        _undo_units(work, d, d_theta)
    elif action == PROJECTION:
        _undo_projection(work, d, d_theta, complex_rows_at(recorded(work, record, UNPROJECTED)))
    elif action == PULL_BACK:
        _undo_pull_back(work, d, record)
    else:
        for m in range(work.rows):
            d.symbols[m] += d.perturbed[m]
            d_theta[m] += d.perturbed[m]


@inlined
def _undo_units(work: Work, d: Gradients, d_theta: Rows) -> None:
    """The offsets were multiplied by the amplitude, where those of a start are divided by it."""
    theta, rms = complex_rows_at(address_of(state_of(work).theta)), work.rms[0]
    for m in range(work.rows):
        d_theta[m] = d_theta[m] * rms
    perturb(work, d.theta, TO_NORMALISED)
    total = splat(0)
    for m in range(work.rows):
        d_theta[m] = d_theta[m] * rms
        total += dot(d_theta[m], theta[m])
    d.rms[0] = block_sum(work, total)


@inlined
def _undo_projection(work: Work, d: Gradients, d_theta: Rows, theta: Rows) -> None:
    symbols, per_energy, rim = work.symbols, work.region[PER_ENERGY], work.region[RIM]
    found = projection(work, theta)
    d_scale, d_back = splat(0), splat(0)
    for m in range(work.rows):
        d_theta[m] = d_theta[m] * where(work.bounds[m] > 0, 1, 0)
        d_scale += dot(d_theta[m], theta[m])
        d_back -= dot(d_theta[m], symbols[m])
    d_back = block_sum(work, d_back)
    d_sine_squared = 0.5 * d_back / sqrt(1 - found.sine_squared)
    d_scale = block_sum(work, d_scale) + d_back * found.along
    d_scale += 2 * d_sine_squared * found.scale * found.sideways
    larger = maximum(maximum(found.on_sphere, found.sideways), TINY)
    d_larger = -0.5 * d_scale * found.scale / larger
    inside = found.on_sphere > found.sideways
    d_sum = where(inside, d_larger * rim * rim, 0)
    d_sideways = d_sine_squared * found.scale * found.scale + where(inside, d_sum, d_larger)
    slope = where(1 + found.along < found.forwards, -FAR_SIDE, 1)
    d_along = d_back * found.scale + 2 * (d_sum * found.forwards * slope - d_sideways * found.along)
    d_along, d_sideways = d_along * per_energy, d_sideways * per_energy
    d_energy = 0 - d_along * found.along - d_sideways * found.length * per_energy
    for m in range(work.rows):
        moving = symbols[m] * where(work.bounds[m] > 0, 1, 0)
        d.symbols[m] += theta[m] * d_along - d_theta[m] * found.back + moving * (2 * d_energy)
        d_theta[m] = d_theta[m] * found.scale + moving * d_along + theta[m] * (2 * d_sideways)


@inlined
def _undo_pull_back(work: Work, d: Gradients, record: int) -> None:
    """The gradient for the slopes is zero for the symbols that may not move."""
    symbols, per_energy = work.symbols, work.region[PER_ENERGY]
    theta = complex_rows_at(recorded(work, record, THETA))
    moves = complex_rows_at(recorded(work, record, MOVES))
    d_slopes = complex_rows_at(address_of(d.slopes))
    outwards, d_outwards = splat(0), splat(0)
    for m in range(work.rows):
        outwards += where(work.bounds[m] > 0, dot(symbols[m] + theta[m], moves[m]), 0)
        d_outwards -= dot(symbols[m] + theta[m], d_slopes[m])
    outwards = block_sum(work, outwards) * per_energy
    d_outwards = block_sum(work, d_outwards) * per_energy
    for m in range(work.rows):
        share = where(work.bounds[m] > 0, d_outwards, 0)
        d.moves[m] = d_slopes[m] + (symbols[m] + theta[m]) * share
        d.perturbed[m] = moves[m] * share - d_slopes[m] * outwards
        d.symbols[m] -= symbols[m] * (2 * share * outwards)
