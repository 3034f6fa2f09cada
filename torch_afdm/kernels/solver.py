"""NMLS-SPG on lanes.

A round evaluates one trial point per block. A block that passes its line search begins its next
iteration, and one that fails halves its step, so no block waits while another backtracks.
"""

from typing import NamedTuple

from .batch import Blocks, group_size, load
from .jit import entry, inner
from .lanes import WIDTH, Lanes, Rows, any_lane, maximum, minimum, negate, splat, sqrt, where
from .objective import backpropagate, evaluate, set_references, write_result
from .rows import after, floats
from .structs import floats_at
from .work import GRADIENT, PROJECT, Work, block_sum, bound_at, perturb, work_at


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


class _State(NamedTuple):
    theta: Rows
    gradient: Rows
    trial: Rows
    best: Rows
    history: Rows  # the newest value first


def spare_rows(size: int, memory: int) -> int:
    """Return the number of rows that the solver needs beside the objective's."""
    return 4 * size + max(memory, 3)


@entry
def solve(address: int, batch: Blocks, settings: Settings) -> bool:
    """Fill the batch's results. Tell whether the symbols were all finite."""
    work = work_at(address)
    n = work.size
    rows = work.spare
    status = floats_at(settings.status)
    state = _State(
        theta=rows,
        gradient=after(rows, n),
        trial=after(rows, 2 * n),
        best=after(rows, 3 * n),
        history=after(rows, 4 * n),
    )
    for first in range(batch.first, batch.stop, group_size(work)):
        if not load(work, batch, first, state.theta):
            return False
        value = _begin(work, batch.theta0 != 0, state)
        ending = state.history  # It is free once the iterations end.
        ending[0], ending[1], ending[2] = _iterate(work, settings, state, value)
        write_result(work, batch, first, state.best)
        for lane in range(min(group_size(work), batch.stop - first) if settings.status else 0):
            for field in range(3):
                status[field * settings.blocks + first + lane] = floats(ending)[
                    field * WIDTH + lane
                ]
    return True


@inner
def _begin(work: Work, warm: bool, state: _State) -> Lanes:
    """Take the reference values at zero, then the value and the gradient at the start."""
    set_references(work)
    value = splat(1)
    if warm:
        value = evaluate(work, state.theta)
    else:
        backpropagate(work, state.theta, GRADIENT)
    for m in range(work.size):
        state.gradient[m] = where(bound_at(work, m) > 0, work.slopes[m], 0)
        state.best[m] = state.theta[m]
    return value


@inner
def _iterate(work: Work, settings: Settings, state: _State, best: Lanes) -> tuple:
    max_iter, memory = settings.max_iter, settings.memory
    energy = splat(0)
    for m in range(work.size):
        energy += state.gradient[m] * state.gradient[m]
    for i in range(memory):
        state.history[i] = best
    step = 1 / maximum(sqrt(block_sum(work, energy)), settings.gradient_floor)
    highest = best
    fraction, backtracks, iterations = splat(1), splat(0), splat(0)
    active, converged = iterations < max_iter, iterations < 0
    while any_lane(active):
        descent = _propose(work, state, step, fraction)
        converged |= active & (descent >= 0)
        active &= descent < 0
        value = evaluate(work, state.trial)
        accepted = active & (value <= highest + settings.armijo * fraction * descent)
        kept = accepted & (value < best) if settings.keep_best else accepted
        distance, curvature = _advance(work, state, accepted, kept)
        spectral = where(curvature > 0, distance / curvature, 2 * step)
        step = where(
            accepted, minimum(maximum(spectral, settings.step_min), settings.step_max), step
        )
        fraction = where(accepted, 1, fraction * settings.shrink)
        backtracks = where(accepted, 0, backtracks + 1)
        iterations += where(accepted, 1, 0)
        best = where(kept, value, best)
        highest, lowest = _remember(state.history, memory, accepted, value)
        converged |= accepted & (iterations >= memory) & (highest - lowest <= settings.tolerance)
        active &= (
            negate(converged) & (iterations < max_iter) & (backtracks <= settings.max_backtracks)
        )
    return best, iterations, where(converged, 1, 0)


@inner
def _propose(work: Work, state: _State, step: Lanes, fraction: Lanes) -> Lanes:
    """Go ``fraction`` of the way along the projected step. Return the slope along all of it."""
    theta = state.theta
    gradient = state.gradient
    trial = state.trial
    descent = splat(0)
    for m in range(work.size):
        trial[m] = theta[m] - step * gradient[m]
    perturb(work, trial, PROJECT)
    for m in range(work.size):
        direction = trial[m] - theta[m]
        trial[m] = theta[m] + fraction * direction
        descent += gradient[m] * direction
    perturb(work, trial, PROJECT)
    return block_sum(work, descent)


@inner
def _advance(work: Work, state: _State, accepted: Lanes, kept: Lanes) -> tuple:
    """Move the accepted blocks to their trial points. Return the Barzilai-Borwein products."""
    distance, curvature = splat(0), splat(0)
    for m in range(work.size):
        theta, gradient, trial = state.theta[m], state.gradient[m], state.trial[m]
        new_gradient = where(bound_at(work, m) > 0, work.slopes[m], 0)
        distance += (trial - theta) * (trial - theta)
        curvature += (trial - theta) * (new_gradient - gradient)
        state.theta[m] = where(accepted, trial, theta)
        state.gradient[m] = where(accepted, new_gradient, gradient)
        state.best[m] = where(kept, trial, state.best[m])
    return block_sum(work, distance), block_sum(work, curvature)


@inner
def _remember(history: Rows, memory: int, accepted: Lanes, value: Lanes) -> tuple:
    """Push the accepted values. Return the highest and the lowest in the history."""
    highest = lowest = where(accepted, value, history[0])
    for i in range(memory):
        value, history[i] = history[i], where(accepted, value, history[i])
        highest = maximum(highest, history[i])
        lowest = minimum(lowest, history[i])
    return highest, lowest
