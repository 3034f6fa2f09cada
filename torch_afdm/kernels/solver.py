"""NMLS-SPG on lanes.

A round evaluates one trial point per block. A block that passes its line search begins its next
iteration, and one that fails halves its step, so no block waits while another backtracks.
The blocks of a train take their sums together, so all lanes decide alike.
"""

from typing import NamedTuple

from .batch import Blocks, blocks_in, load_unit
from .jit import entry, inlined, inner
from .lanes import WIDTH, Lanes, Rows, any_lane, maximum, minimum, negate, splat, sqrt, where
from .objective import backpropagate, evaluate, set_references, write_results
from .rows import after, floats
from .structs import floats_at
from .work import PROJECT, Work, block_sum, bound_at, group_of, perturb, train_sum, work_at


class Settings(NamedTuple):
    """The fields of ``design.spg.Rules``, and where to report how each block ended."""

    max_iter: int
    keep_best: bool
    memory: int
    shrink: float
    armijo: float
    step_min: float
    step_max: float
    tolerance: float
    max_backtracks: int
    gradient_floor: float
    status: int  # 0, or the address of [3, blocks]: the values, iterations and convergence
    blocks: int


# A group's spare rows hold these, each of the size of theta, and then the history.
THETA, GRADIENT, TRIAL, BEST, HISTORY = range(5)


class _State(NamedTuple):
    theta: Rows
    gradient: Rows
    trial: Rows
    best: Rows
    history: Rows  # the newest value first


def spare_rows(size: int, memory: int) -> int:
    """Return the number of rows that the solver needs beside the objective's."""
    return HISTORY * size + max(memory, 3)


@entry
def solve(address: int, batch: Blocks, settings: Settings) -> bool:
    """Fill the batch's results. Tell whether the symbols were all finite."""
    work = work_at(address)
    status = floats_at(settings.status)
    for first in range(batch.first, batch.stop, work.unit):
        if not load_unit(work, batch, first):
            return False
        value, slope = _begin(work, batch.theta0 != 0)
        ending = _state_of(work).history  # It is free once the iterations end.
        ending[0], ending[1], ending[2] = _iterate(work, settings, value, slope)
        write_results(work, batch, first, BEST * work.size)
        for lane in range(blocks_in(work, batch, first) if settings.status else 0):
            for field in range(3):
                status[field * settings.blocks + first + lane] = floats(ending)[
                    field * WIDTH + lane
                ]
    return True


@inlined
def _state_of(work: Work) -> _State:
    return _State(
        theta=after(work.spare, THETA * work.size),
        gradient=after(work.spare, GRADIENT * work.size),
        trial=after(work.spare, TRIAL * work.size),
        best=after(work.spare, BEST * work.size),
        history=after(work.spare, HISTORY * work.size),
    )


@inlined
def _total(group: Work, partial: Lanes) -> Lanes:
    """Complete a sum down the rows to one over each block, or to the group's part of a train's."""
    return train_sum(group, block_sum(group, partial))


@inner
def _begin(work: Work, warm: bool) -> tuple:
    """Take the reference values at zero. Return the value and the gradient's norm at the start."""
    set_references(work)
    for index in range(work.group_count if work.train else 0):  # Its J is the mean of its blocks'.
        scales = group_of(work, index).scales
        for term in range(work.term_count):
            scales[term] = scales[term] / work.unit
    value = evaluate(work, THETA * work.size) if warm else splat(1)
    total = splat(0)
    for index in range(work.group_count):
        group = group_of(work, index)
        state, energy = _state_of(group), splat(0)
        if not warm:
            backpropagate(group, state.theta)
        for m in range(group.size):
            state.gradient[m] = where(bound_at(group, m) > 0, group.slopes[m], 0)
            state.best[m] = state.theta[m]
            energy += state.gradient[m] * state.gradient[m]
        total += _total(group, energy)
    return value, sqrt(total)


@inner
def _iterate(work: Work, settings: Settings, best: Lanes, slope: Lanes) -> tuple:
    max_iter, memory, history = settings.max_iter, settings.memory, _state_of(work).history
    for i in range(memory):
        history[i] = best
    step = 1 / maximum(slope, settings.gradient_floor)
    highest = best
    fraction, backtracks, iterations = splat(1), splat(0), splat(0)
    active, converged = iterations < max_iter, iterations < 0
    while any_lane(active):
        descent = splat(0)
        for index in range(work.group_count):
            descent += _propose(group_of(work, index), step, fraction)
        converged |= active & (descent >= 0)
        active &= descent < 0
        value = evaluate(work, TRIAL * work.size)
        accepted = active & (value <= highest + settings.armijo * fraction * descent)
        kept = accepted & (value < best) if settings.keep_best else accepted
        distance, curvature = splat(0), splat(0)
        for index in range(work.group_count):
            products = _advance(group_of(work, index), accepted, kept)
            distance, curvature = distance + products[0], curvature + products[1]
        spectral = where(curvature > 0, distance / curvature, 2 * step)
        step = where(
            accepted, minimum(maximum(spectral, settings.step_min), settings.step_max), step
        )
        fraction = where(accepted, 1, fraction * settings.shrink)
        backtracks = where(accepted, 0, backtracks + 1)
        iterations += where(accepted, 1, 0)
        best = where(kept, value, best)
        highest, lowest = _remember(history, memory, accepted, value)
        converged |= accepted & (iterations >= memory) & (highest - lowest <= settings.tolerance)
        active &= (
            negate(converged) & (iterations < max_iter) & (backtracks <= settings.max_backtracks)
        )
    return best, iterations, where(converged, 1, 0)


@inner
def _propose(work: Work, step: Lanes, fraction: Lanes) -> Lanes:
    """Go ``fraction`` of the way along the projected step. Return the slope along all of it."""
    state = _state_of(work)
    theta, gradient, trial = state.theta, state.gradient, state.trial
    descent = splat(0)
    for m in range(work.size):
        trial[m] = theta[m] - step * gradient[m]
    perturb(work, trial, PROJECT)
    for m in range(work.size):
        direction = trial[m] - theta[m]
        trial[m] = theta[m] + fraction * direction
        descent += gradient[m] * direction
    perturb(work, trial, PROJECT)
    return _total(work, descent)


@inner
def _advance(work: Work, accepted: Lanes, kept: Lanes) -> tuple:
    """Move the accepted blocks to their trial points. Return the Barzilai-Borwein products."""
    state, distance, curvature = _state_of(work), splat(0), splat(0)
    for m in range(work.size):
        theta, gradient, trial = state.theta[m], state.gradient[m], state.trial[m]
        new_gradient = where(bound_at(work, m) > 0, work.slopes[m], 0)
        distance += (trial - theta) * (trial - theta)
        curvature += (trial - theta) * (new_gradient - gradient)
        state.theta[m] = where(accepted, trial, theta)
        state.gradient[m] = where(accepted, new_gradient, gradient)
        state.best[m] = where(kept, trial, state.best[m])
    return _total(work, distance), _total(work, curvature)


@inner
def _remember(history: Rows, memory: int, accepted: Lanes, value: Lanes) -> tuple:
    """Push the accepted values. Return the highest and the lowest in the history."""
    highest = lowest = where(accepted, value, history[0])
    for i in range(memory):
        value, history[i] = history[i], where(accepted, value, history[i])
        highest = maximum(highest, history[i])
        lowest = minimum(lowest, history[i])
    return highest, lowest
