"""NMLS-SPG in torch, for any objective, precision and device."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_afdm.waveform.spectral import dot
from .objective import Objective


class Rules(NamedTuple):
    """The parameters of the algorithm, as :class:`NMLSSPG` describes them."""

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


class Solution(NamedTuple):
    """The solver's result for each block, or for each train.

    Attributes:
        theta: Rotations in radians, or complex offsets, ``[..., n]``.
        value: The objective there, ``[...]``.
        iterations: Steps taken, int64 ``[...]``.
        converged: Whether the block was stationary or met the tolerance, bool ``[...]``. It is
            false where the iterations or the backtracks ran out.
    """

    theta: Tensor
    value: Tensor
    iterations: Tensor
    converged: Tensor


def minimise(objective: Objective, theta: Tensor, rules: Rules) -> Solution:
    """Solve each block or train along the first axis on its own, from a feasible ``theta``."""
    free = objective.feasible.free
    value, gradient = objective.value_and_gradient(theta)
    gradient = gradient * free
    step = 1 / gradient.flatten(1).norm(dim=-1).clamp(min=rules.gradient_floor)
    history = value.unsqueeze(-1).repeat(1, rules.memory)
    best, best_value = theta, value
    iterations = torch.zeros_like(value, dtype=torch.int64)
    converged = torch.zeros_like(value, dtype=torch.bool)
    active = ~converged
    for t in range(1, rules.max_iter + 1):
        if theta.is_meta or not active.any():
            break
        direction = objective.feasible.project(theta - _each(step, theta) * gradient) - theta
        descent = _dot(gradient, direction)
        converged = converged | (active & (descent >= 0))
        ray = _Ray(theta, direction, descent, history.amax(-1))
        active = active & ~converged
        trial, value, new_gradient, active = _search(objective, ray, active, rules)
        new_gradient = new_gradient * free
        moved = trial - theta
        distance, curvature = _dot(moved, moved), _dot(moved, new_gradient - gradient)
        step = torch.where(curvature > 0, distance / curvature, 2 * step)
        step = step.clamp(rules.step_min, rules.step_max)
        theta, gradient = trial, new_gradient
        iterations = iterations + active
        kept = active & (value < best_value) if rules.keep_best else active
        best = torch.where(_each(kept, theta), theta, best)
        best_value = torch.where(kept, value, best_value)
        history[:, t % rules.memory] = value
        if t >= rules.memory:
            settled = history.amax(-1) - history.amin(-1) <= rules.tolerance
            converged = converged | (active & settled)
            active = active & ~converged
    return Solution(best, best_value, iterations, converged)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return dot(a.flatten(1), b.flatten(1)).squeeze(-1)


def _each(values: Tensor, theta: Tensor) -> Tensor:
    """Return a value for each block or train in a shape that broadcasts with theta."""
    return values.view(-1, *[1] * (theta.ndim - 1))


class _Ray(NamedTuple):
    start: Tensor
    direction: Tensor
    descent: Tensor  # the slope along the direction
    ceiling: Tensor  # the highest recent value


def _search(
    objective: Objective, ray: _Ray, active: Tensor, rules: Rules
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Backtrack the active blocks. Return their points, values and gradients, and which passed."""
    theta = ray.start.clone()
    value = ray.ceiling.clone()
    gradient = torch.zeros_like(ray.start)
    passed = active.clone()
    blocks, fraction = active.nonzero().squeeze(-1), 1.0
    for _ in range(rules.max_backtracks + 1):
        if not len(blocks):
            break
        # While every block takes part, a slice spares the copies that indexing makes.
        some = blocks if len(blocks) < len(active) else slice(None)
        part = objective.select(some)
        theta[some] = part.feasible.project(ray.start[some] + fraction * ray.direction[some])
        value[some], gradient[some] = part.value_and_gradient(theta[some])
        enough = ray.ceiling[some] + rules.armijo * fraction * ray.descent[some]
        blocks = blocks[~(value[some] <= enough)]
        fraction = fraction * rules.shrink
    passed[blocks] = False
    return theta, value, gradient, passed
