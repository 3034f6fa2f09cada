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
    """The solver's result for each block.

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
    """Solve each block of ``[blocks, n]`` on its own, from a feasible ``theta``."""
    free = objective.feasible.free
    value, gradient = objective.value_and_gradient(theta)
    gradient = gradient * free
    step = 1 / gradient.norm(dim=-1, keepdim=True).clamp(min=rules.gradient_floor)
    history = value.unsqueeze(-1).repeat(1, rules.memory)
    best, best_value = theta, value
    iterations = torch.zeros_like(value, dtype=torch.int64)
    converged = torch.zeros_like(value, dtype=torch.bool)
    active = ~converged
    for t in range(1, rules.max_iter + 1):
        if theta.is_meta or not active.any():
            break
        direction = objective.feasible.project(theta - step * gradient) - theta
        descent = dot(gradient, direction).squeeze(-1)
        converged = converged | (active & (descent >= 0))
        ray = _Ray(theta, direction, descent, history.amax(-1))
        active = active & ~converged
        trial, value, new_gradient, active = _search(objective, ray, active, rules)
        new_gradient = new_gradient * free
        moved = trial - theta
        distance, curvature = dot(moved, moved), dot(moved, new_gradient - gradient)
        step = torch.where(curvature > 0, distance / curvature, 2 * step)
        step = step.clamp(rules.step_min, rules.step_max)
        theta, gradient = trial, new_gradient
        iterations = iterations + active
        kept = active & (value < best_value) if rules.keep_best else active
        best = torch.where(kept.unsqueeze(-1), theta, best)
        best_value = torch.where(kept, value, best_value)
        history[:, t % rules.memory] = value
        if t >= rules.memory:
            settled = history.amax(-1) - history.amin(-1) <= rules.tolerance
            converged = converged | (active & settled)
            active = active & ~converged
    return Solution(best, best_value, iterations, converged)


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
