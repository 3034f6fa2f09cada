"""The unrolled predictor: a few gradient steps whose every setting is learned."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

import torch_afdm.arguments.check as check
from torch_afdm.design.backend import CompiledDesigner
from torch_afdm.design.objective import REFERENCE_FLOOR, Objective
from torch_afdm.design.problem import Problem
from torch_afdm.parts.base import as_arguments
from torch_afdm.waveform.metrics import safe_ratio
from torch_afdm.waveform.spectral import power
from .limiter import GradientLimiter

USUAL_TERMS = ("papr", "sidelobes")
# The most by which limited steps amplify a gradient on its way to the symbols.
_AMPLIFICATION = 50.0


class UnrolledPredictor(CompiledDesigner):
    """A fixed number of projected gradient steps with momentum, steered by a small network.

    The network reads the problem's settings and the block's reference values. For each step it
    gives the size, the momentum, the sharpness of the soft peak, and a gain for each term. None of
    its weights belongs to a subcarrier, so one set serves any n. It starts untrained: see
    :func:`load_predictor`.

    Up to 8 steps its backward pass is the exact derivative. Through more, that of a few blocks
    would grow a billionfold. So a block's gradient is then scaled down after any step where its
    norm exceeds the one that it had at the output, and reaches the symbols at most 50 times as
    large. It serves for training, but fails ``gradcheck``. Forward mode is always exact.

    Args:
        problem: What to minimise.
        steps: Gradient steps.
        width: Hidden units of the network.
        terms: Names of the terms that the network steers. One of ``extra_terms`` takes the
            sidelobes' gain, and any other keeps a gain of 1.
        backend: As for :class:`NMLSSPG`, but Numba runs only when no gradient is wanted.
        seed: Of the untrained weights. The global generator plays no part in them.
    """

    _exact_steps = 8  # Up to this depth, the backward pass is not limited.

    def __init__(
        self,
        problem: Problem,
        steps: int = 8,
        width: int = 32,
        terms: Sequence[str] = USUAL_TERMS,
        backend: str = "auto",
        *,
        seed: int = 0,
    ) -> None:
        super().__init__(problem, backend)
        self.terms = tuple(terms)
        check.integer("steps", steps, 1, 1000)
        check.integer("width", width, 1, 4096)
        # A constant input to each layer carries its bias.
        generator = torch.Generator().manual_seed(check.integer("seed", seed, 0))
        hidden = 0.5 * torch.randn(width, 7 + 2 * len(terms), generator=generator)
        self.hidden = nn.Parameter(hidden)
        output = torch.zeros(steps, 3 + len(terms), width + 1)
        output[..., -1] = first_biases(steps, len(terms))
        self.output = nn.Parameter(output)

    def forward(self, x: Tensor, theta0: Tensor | None = None) -> Tensor:
        """Return rotations in radians, or complex offsets, ``[..., n]``, within the bounds.

        Args:
            x: Symbols, complex ``[..., n]``.
            theta0: Where to start, of the same kind, ``[..., n]``; zero by default.
        """
        engine = self.engine
        theta0 = engine.check(x, theta0)
        if kernels := self.kernels_for(x, theta0):
            weights = self.step_weights()
            return kernels.predict(x, theta0, weights, self.terms, self._steering, False)
        check.finite("symbols", x)
        deep = len(self.step_weights()[1]) > self._exact_steps
        limited = GradientLimiter(deep)
        if limited.active:  # In these units, the limit holds for symbols of any scale.
            peak = x.detach().abs().amax(-1, keepdim=True)
            x = limited(x, _AMPLIFICATION * safe_ratio(engine.region.unit(peak), peak, 1.0))
        steps = functools.partial(self._unroll, warm=theta0 is not None, deep=deep)
        return limited(engine.design(x, theta0, steps)[0])

    def modulated(self, x: Tensor) -> Tensor | None:
        self.engine.check(x)
        if type(self) is not UnrolledPredictor or not (kernels := self.kernels_for(x, None)):
            return None
        return kernels.predict(x, None, self.step_weights(), self.terms, self._steering, True)

    def extra_repr(self) -> str:
        return as_arguments(self.architecture())

    def step_weights(self) -> tuple[Tensor, Tensor]:
        """Return the hidden layer's, and each step's."""
        own: Any = self._parameters  # Faster than attributes, which a parametrization needs.
        return (own["hidden"], own["output"]) if len(own) == 2 else (self.hidden, self.output)

    def architecture(self) -> dict[str, object]:
        """Return the arguments that a checkpoint needs to build it again."""
        return {"steps": len(self.output), "width": len(self.hidden), "terms": list(self.terms)}

    def own_obstacle(self, x: Tensor, theta0: Tensor | None) -> str | None:
        if is_compiling() or check.is_transformed():
            return "torch.compile or torch.func is tracing the call"
        if torch.is_grad_enabled():
            for source in (x, theta0, *self.step_weights()):
                if source is not None and source.requires_grad:
                    return "a gradient is wanted (call it under torch.no_grad())"
        return None

    def _steering(self) -> tuple[list[float], int]:
        """Return the features of the problem's settings, and whose gain an unknown term takes.

        The learned gains are far from 1, so an extra term would count for little without one.
        """
        problem = self.problem
        aperiodic = float(problem.acf == "aperiodic")
        rate = math.log(problem.oversampling)
        settings = [1.0, math.log(problem.n / 64) / 2, aperiodic, rate, math.log(problem.mu / 20)]
        if problem.extra_terms and "sidelobes" in self.terms:
            return settings, self.terms.index("sidelobes")
        return settings, -1

    def _unroll(self, objective: Objective, theta: Tensor, warm: bool, deep: bool) -> list[Tensor]:
        n, feasible = theta.shape[-1], objective.feasible
        step_scale = feasible.step_scale
        limited = GradientLimiter(deep)
        theta, velocity = limited(theta), torch.zeros_like(theta)
        for controls in self._controls(objective, warm).unbind(-2):
            size, momentum, sharpness, gains = controls.split([1, 1, 1, len(objective.terms)], -1)
            # In units of the bounds, and times n, the gradient has one scale for all problems.
            # It is normalised when large, and left as it is when small.
            gradient = objective.steered_gradient(theta, gains, sharpness) * (n * step_scale)
            size = size * (1 + power(gradient).mean(-1, keepdim=True)).rsqrt()
            velocity = momentum * velocity - size * gradient
            theta = limited(feasible.project(theta + step_scale * velocity))
        return [torch.where(power(theta).isnan(), torch.zeros_like(theta), theta)]

    def _controls(self, objective: Objective, warm: bool) -> Tensor:
        """Return size, momentum, sharpness and the terms' gains: ``[..., steps, 3 + terms]``."""
        features = self._features(objective, warm)
        with _full_precision(features.device):
            hidden, output = self.step_weights()
            state = nn.functional.softsign(features @ hidden.to(features).T)
            state = nn.functional.pad(state, (0, 1), value=1.0)
            logs = state @ output.to(features).flatten(0, 1).T
        rows = logs.clamp(-8, 8).exp().unflatten(-1, output.shape[:2]).unbind(-1)
        steered = dict(zip(self.terms, rows[3:], strict=True))
        fallback = self._steering()[1]
        other = rows[3 + fallback] if fallback >= 0 else torch.ones_like(rows[0])
        gains = [steered.get(term.name, other) for term in objective.terms]
        return torch.stack([*rows[:3], *gains], -1)

    def _features(self, objective: Objective, warm: bool) -> Tensor:
        """Return the network's inputs, ``[..., 7 + 2 terms]``, in the kernel's order."""
        names = [term.name for term in objective.terms]
        zero = torch.zeros_like(objective.references[..., 0])
        settings = [*self._steering()[0], float(warm)]
        widest = (objective.feasible.step_scale.amax(-1).clamp(min=1e-3) * (8 / math.pi)).log()
        levels = objective.weights * objective.references.clamp(min=REFERENCE_FLOOR).log()
        per_term = [
            table[..., names.index(name)] if name in names else zero
            for table in (objective.weights, levels)
            for name in self.terms
        ]
        return torch.stack([*(zero + value for value in settings), zero + widest, *per_term], -1)


def first_biases(steps: int, terms: int) -> Tensor:
    """Return the logarithms of the untrained controls: steps shrink as the peak sharpens."""
    progress = torch.linspace(0, 1, steps)
    ones = torch.ones(steps)
    return torch.stack([-1.5 * progress, math.log(0.5) * ones, 2 * progress, *[ones] * terms], -1)


def _full_precision(device: torch.device) -> contextlib.AbstractContextManager:
    if device.type not in ("cpu", "cuda", "xpu"):  # Others may not know autocast.
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)
