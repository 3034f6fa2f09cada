"""The unrolled predictor: a few projected steps whose every setting is learned."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

import torch_afdm.arguments.check as check
from torch_afdm.design.backend import CompiledDesigner
from torch_afdm.design.controls import Controls, Move, named_moves, offers
from torch_afdm.design.engine import KERNEL_SYMBOLS
from torch_afdm.design.problem import Problem
from torch_afdm.numerics.bridge import is_readable, needs_gradient
from torch_afdm.parts.base import as_arguments
from torch_afdm.waveform.metrics import safe_ratio
from .limiter import GradientLimiter
from .steps import Steps

if TYPE_CHECKING:
    from torch_afdm.design.compiled import HeldJob, Kernels

USUAL_TERMS = ("papr", "sidelobes")
# The most by which limited steps amplify a gradient on its way to the symbols.
_AMPLIFICATION = 50.0


class UnrolledPredictor(CompiledDesigner):
    """A fixed number of projected steps with momentum, steered by a small network.

    The network reads the problem's settings and the block's reference values. For each step it
    gives the size, the momentum, the sharpness of the soft peak, a gain for each term, and the
    controls of any ``moves``. None of its weights belongs to a subcarrier, so one set serves any n.
    It starts untrained: see :func:`load_predictor`.

    Up to 8 steps its backward pass is the exact derivative. Through more, that of a few blocks
    would grow a billionfold. So a block's gradient is then scaled down after any step where its
    norm exceeds the one that it had at the output, and reaches the symbols at most 50 times as
    large. It serves for training, but fails ``gradcheck``. Forward mode is always exact.

    Args:
        problem: What to minimise.
        steps: How many it takes.
        width: Hidden units of the network.
        terms: Names of the terms that the network steers. One of ``extra_terms`` takes the
            sidelobes' gain, and any other keeps a gain of 1.
        backend: As for :class:`NMLSSPG`. When a gradient is wanted, Numba needs a start at zero,
            no terms but the peaks and the sidelobes at rest, and their moves. ``"auto"`` then
            takes it from 4,096 symbols.
        seed: Of the untrained weights. The global generator plays no part in them.
        moves: Names of the terms that give their move in place of their gradient, as in
            :meth:`Problem.moves`: ``"papr"``, ``"sidelobes"``, ``"distortion"``, ``"leakage"``, or
            one of ``extra_terms``. With the first two, a few steps gain about as much as twice as
            many without.
    """

    _exact_steps = 8  # Up to this depth, the backward pass is not limited.
    _moves: tuple[Move, ...] = ()

    def __init__(
        self,
        problem: Problem,
        steps: int = 8,
        width: int = 32,
        terms: Sequence[str] = USUAL_TERMS,
        backend: str = "auto",
        *,
        seed: int = 0,
        moves: Sequence[str] = (),
    ) -> None:
        super().__init__(problem, backend)
        self.terms = tuple(terms)
        self._moves = named_moves(moves, [term for _, term in problem.extra_terms])
        check.integer("steps", steps, 1, 1000)
        check.integer("width", width, 1, 4096)
        # A constant input to each layer carries its bias.
        generator = torch.Generator().manual_seed(check.integer("seed", seed, 0))
        hidden = 0.5 * torch.randn(width, 7 + 2 * len(terms), generator=generator)
        self.hidden = nn.Parameter(hidden)
        output = torch.zeros(steps, self.control_layout.size, width + 1)
        output[..., -1] = self.control_layout.first_biases(steps)
        self.output = nn.Parameter(output)

    @property
    def control_layout(self) -> Controls:
        """What the network's outputs for each step stand for."""
        problem = cast(Problem, self._modules["problem"])  # Faster than the attribute.
        return Controls(self.terms, self._moves, bool(problem.extra_terms))

    def forward(self, x: Tensor, theta0: Tensor | None = None) -> Tensor:
        """Return rotations in radians, or complex offsets, ``[..., n]``, within the bounds.

        Args:
            x: Symbols, complex ``[..., n]``.
            theta0: Where to start, of the same kind, ``[..., n]``; zero by default.
        """
        engine = self.engine
        theta0 = engine.check(x, theta0)
        both_ways = self._kernels_with_backward(x, theta0)
        if not both_ways and (kernels := self.kernels_for(x, theta0)):
            return kernels.run(self.job(kernels), x, theta0)
        check.finite("symbols", x)
        weights = self.step_weights()
        deep = len(weights[1]) > self._exact_steps
        limited = GradientLimiter(deep)
        if limited.active:  # In these units, the limit holds for symbols of any scale.
            peak = x.detach().abs().amax(-1, keepdim=True)
            x = limited(x, _AMPLIFICATION * safe_ratio(engine.region.unit(peak), peak, 1.0))
        steps = Steps(engine, self.control_layout, self._settings_features(), deep)
        if both_ways:
            return limited(steps.compiled(both_ways, x, weights))
        return limited(steps.in_torch(x, theta0, weights))

    @property
    def is_all_compiled(self) -> bool:
        return type(self) is UnrolledPredictor

    def job(self, kernels: "Kernels") -> "HeldJob":
        return kernels.predictor_job(
            self.step_weights(), self.control_layout, self._settings_features
        )

    def extra_repr(self) -> str:
        return as_arguments(self.architecture())

    def step_weights(self) -> tuple[Tensor, Tensor]:
        """Return the hidden layer's, and each step's."""
        own = self._parameters  # Faster than attributes, which a parametrization needs.
        if len(own) != 2:
            return self.hidden, self.output
        return own["hidden"], own["output"]  # type: ignore[return-value]

    def architecture(self) -> dict[str, object]:
        """Return the arguments that a checkpoint needs to build it again."""
        return {
            "steps": len(self.output),
            "width": len(self.hidden),
            **self.control_layout.as_arguments(),
        }

    def make_room_for(self, output: Tensor | None) -> None:
        """Take the steered terms' moves, or drop all, if stored weights of the steps need that."""
        own = self._parameters.get("output")
        if not isinstance(output, Tensor) or own is None or output.shape == own.shape:
            return
        offered = offers(())
        for moves in ((), tuple(offered[name] for name in self.terms if name in offered)):
            size = self.control_layout._replace(moves=moves).size
            if output.shape == (len(own), size, own.shape[2]):
                self._moves, own.data, own.grad = moves, own.new_zeros(output.shape), None

    def own_obstacle(self, x: Tensor, theta0: Tensor | None) -> str | None:
        if is_compiling() or check.is_transformed():
            return "torch.compile or torch.func is tracing the call"
        if torch.is_grad_enabled():
            for source in (x, theta0, *self.step_weights()):
                if source is not None and source.requires_grad:
                    return "a gradient is wanted (call it under torch.no_grad())"
        return None

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: object) -> None:
        self.make_room_for(state.get(f"{prefix}output"))
        super()._load_from_state_dict(state, prefix, *others)  # type: ignore[arg-type]

    def _kernels_with_backward(self, x: Tensor, theta0: Tensor | None) -> "Kernels | None":
        """Return the kernels if a gradient is wanted, and they can give it."""
        if not (self._moves and torch.is_grad_enabled()) or theta0 is not None:
            return None
        if self.backend == "torch" or is_compiling() or check.is_transformed():
            return None
        inputs = x, *self.step_weights()
        if not (needs_gradient(*inputs) and all(map(is_readable, inputs))):
            return None
        if self.backend == "auto" and x.numel() < KERNEL_SYMBOLS:
            return None
        kernels = self.engine.kernels(x)
        if isinstance(kernels, str) or not kernels.can_undo(self.control_layout):
            return None
        return kernels

    def _settings_features(self) -> list[float]:
        """Return the features that are the same for all blocks."""
        problem = self.problem
        aperiodic = float(problem.acf == "aperiodic")
        rate = math.log(problem.oversampling)
        return [1.0, math.log(problem.n / 64) / 2, aperiodic, rate, math.log(problem.mu / 20)]
