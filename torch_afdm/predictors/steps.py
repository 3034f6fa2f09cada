"""The unrolled predictor's steps, as a function of the symbols and the weights."""

import contextlib
import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_afdm.design.controls import Controls, Step
from torch_afdm.design.engine import Engine
from torch_afdm.design.objective import REFERENCE_FLOOR, Objective
from torch_afdm.numerics.bridge import is_readable
from torch_afdm.waveform.spectral import power
from .limiter import GradientLimiter

if TYPE_CHECKING:
    from torch_afdm.design.compiled import Kernels

Weights = tuple[Tensor, Tensor]  # the hidden layer's, and each step's


class Steps(NamedTuple):
    """A predictor on one problem, without its weights."""

    engine: Engine
    controls: Controls
    settings: list[float]  # the features that are the same for all blocks
    limited: bool  # whether a gradient may not grow on its way back

    def in_torch(self, x: Tensor, theta0: Tensor | None, weights: Weights) -> Tensor:
        """Return theta for checked arguments."""
        steps = functools.partial(self._unroll, weights=weights, warm=theta0 is not None)
        return self.engine.design(x, theta0, steps)[0]

    def compiled(self, kernels: "Kernels", x: Tensor, weights: Weights) -> Tensor:
        """Return theta from a start at zero, with the kernels' backward pass."""
        # The backward pass reads the symbols, which the caller may overwrite before then.
        return _Compiled.apply(self, kernels, x.clone(), *weights)

    def _unroll(
        self, objective: Objective, theta: Tensor, weights: Weights, warm: bool
    ) -> list[Tensor]:
        n, feasible = theta.shape[-1], objective.feasible
        step_scale = feasible.step_scale
        limited = GradientLimiter(self.limited)
        theta, velocity = limited(theta), torch.zeros_like(theta)
        for size, momentum, steering in self._steer(objective, weights, warm):
            # In units of the bounds, and times n, the direction has one scale for all problems.
            # It is normalised when large, and left as it is when small.
            direction = objective.direction(theta, steering) * (n * step_scale)
            size = size * (1 + power(direction).mean(-1, keepdim=True)).rsqrt()
            velocity = momentum * velocity - size * direction
            theta = limited(feasible.project(theta + step_scale * velocity))
        return [torch.where(power(theta).isnan(), torch.zeros_like(theta), theta)]

    def _steer(self, objective: Objective, weights: Weights, warm: bool) -> list[Step]:
        features, (hidden, output) = self._features(objective, warm), weights
        with _full_precision(features.device):
            state = nn.functional.softsign(features @ hidden.to(features).T)
            state = nn.functional.pad(state, (0, 1), value=1.0)
            logs = state @ output.to(features).flatten(0, 1).T
        steps = logs.clamp(-8, 8).exp().split(output.shape[1], -1)
        return [self.controls.step(values, objective.terms) for values in steps]

    def _features(self, objective: Objective, warm: bool) -> Tensor:
        """Return the network's inputs, ``[..., 7 + 2 terms]``, in the kernel's order."""
        names = [term.name for term in objective.terms]
        zero = torch.zeros_like(objective.references[..., 0])
        settings = [*self.settings, float(warm)]
        widest = (objective.feasible.step_scale.amax(-1).clamp(min=1e-3) * (8 / math.pi)).log()
        levels = objective.weights * objective.references.clamp(min=REFERENCE_FLOOR).log()
        per_term = [
            table[..., names.index(name)] if name in names else zero
            for table in (objective.weights, levels)
            for name in self.controls.terms
        ]
        return torch.stack([*(zero + value for value in settings), zero + widest, *per_term], -1)


class _Compiled(torch.autograd.Function):
    """The steps by their kernels. Only the inputs are kept, so the backward pass repeats them."""

    @staticmethod
    def forward(
        steps: Steps, kernels: "Kernels", x: Tensor, hidden: Tensor, output: Tensor
    ) -> Tensor:
        job = kernels.predictor_job((hidden, output), steps.controls, lambda: steps.settings)
        return kernels.run(job, x, None)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.steps, ctx.kernels, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        steps, kernels, (x, hidden, output) = ctx.steps, ctx.kernels, ctx.saved_tensors
        if is_readable(grads[0]) and not torch.is_grad_enabled():
            job = kernels.predictor_job((hidden, output), steps.controls, lambda: steps.settings)
            return None, None, *kernels.undo(job, x, grads[0], steps.limited)
        # A second derivative, or a batch of gradients, needs the steps in torch.
        wanted, keep = ctx.needs_input_grad[2:], torch.is_grad_enabled()
        with torch.enable_grad():
            # Through views, no gradient counts twice where one input was made from another.
            x, hidden, output = inputs = [tensor.view_as(tensor) for tensor in (x, hidden, output)]
            theta = steps.in_torch(x, None, (hidden, output))
        sources = [tensor for tensor, needed in zip(inputs, wanted, strict=True) if needed]
        found = iter(torch.autograd.grad(theta, sources, grads, create_graph=keep))
        return None, None, *(next(found) if needed else None for needed in wanted)


def _full_precision(device: torch.device) -> contextlib.AbstractContextManager:
    if device.type not in ("cpu", "cuda", "xpu"):  # Others may not know autocast.
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)
