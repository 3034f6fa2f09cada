"""One set of weights for any number of unrolled steps."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.design.problem import Problem
from torch_afdm.parts.base import settings_of
from .unrolled import USUAL_TERMS, UnrolledPredictor

MOST_STEPS = 64
_PLACES = 6
# Keeps the generated weights small while Adam moves each of the last layer's by its full rate.
_DAMPING = 0.05


class AnyDepthPredictor(UnrolledPredictor):
    """An unrolled predictor whose weights for each step come from that step's place.

    It is the form in which such a predictor trains and is stored. :meth:`fixed` gives the plain
    one, which is what :func:`load_predictor` returns.

    Args:
        problem: What to minimise.
        steps: The number of steps unless another is asked for, from 2 to 64, or with moves from 1.
        width: As for :class:`UnrolledPredictor`.
        terms: As for :class:`UnrolledPredictor`.
        planner_width: Hidden units in each layer of the network that reads a step's place.
        seed: Of the untrained weights.
        moves: As for :class:`UnrolledPredictor`.
    """

    _exact_steps = 0  # All depths share the weights, which train best if each has the limit.

    def __init__(
        self,
        problem: Problem,
        steps: int = 8,
        width: int = 32,
        terms: Sequence[str] = USUAL_TERMS,
        planner_width: int = 48,
        *,
        seed: int = 0,
        moves: Sequence[str] = (),
    ) -> None:
        super().__init__(problem, steps, width, terms, seed=seed, moves=moves)
        check.integer("steps", steps, *self.depths)
        size = check.integer("planner_width", planner_width, 1, 1024)
        generator = torch.Generator()
        generator.manual_seed(seed + 1)
        self.steps = self.usual_steps = steps
        first = torch.randn(size, _PLACES, generator=generator)
        second = torch.randn(size, size + 1, generator=generator) / math.sqrt(size)
        last = torch.zeros(self.output[0].numel(), size + 1)
        self.planner = nn.ParameterList([first, second, last])
        del self.output

    @property
    def depths(self) -> tuple[int, int]:
        """The fewest and the most steps. One step of gradients alone gains too little."""
        return 1 if self.control_layout.moves else 2, MOST_STEPS

    @property
    def favoured_depths(self) -> list[int]:
        """Those that users take most, and that training therefore sees most."""
        usual = self.usual_steps
        shallow = [1, 2, 4, usual] if self.control_layout.moves else [usual, usual, 2 * usual]
        return [min(depth, MOST_STEPS) for depth in (*shallow, 4 * usual)]

    def fixed(self, steps: int | None = None) -> UnrolledPredictor:
        """Return the plain predictor of so many steps, with weights of its own."""
        steps = self.usual_steps if steps is None else check.integer("steps", steps, *self.depths)
        moves = [move.term for move in self.control_layout.moves]
        plain = UnrolledPredictor(self.problem, steps, len(self.hidden), self.terms, moves=moves)
        plain.load_state_dict({"hidden": self.hidden, "output": self._plan(steps)}, strict=False)
        return plain

    def step_weights(self) -> tuple[Tensor, Tensor]:
        return self.hidden, self._plan(self.steps)

    def _plan(self, steps: int) -> Tensor:
        """Return the weights of each step, ``[steps, controls, width + 1]``."""
        t = torch.arange(steps).to(self.hidden)
        depth = torch.full_like(t, math.log(steps / 8))
        ones = torch.ones_like(t)
        places = [2 * t / max(steps - 1, 1) - 1, 1 / (1 + t), 1 / (steps - t), t.log1p() / 2 - 1]
        state = torch.stack([*places, depth, ones], -1)
        *inner, last = self.planner
        for weights in inner:
            state = nn.functional.pad(nn.functional.silu(state @ weights.T), (0, 1), value=1.0)
        width = len(self.hidden)
        planned = (_DAMPING * state @ last.T).unflatten(-1, (-1, width + 1))
        biases = self.control_layout.first_biases(steps).to(planned)
        return planned + nn.functional.pad(biases.unsqueeze(-1), (width, 0))

    def settings(self) -> dict[str, object]:
        return settings_of(self, "backend", "steps", "usual_steps")

    def architecture(self) -> dict[str, object]:
        sizes = {"width": len(self.hidden), "planner_width": len(self.planner[0])}
        return {"steps": self.usual_steps, **self.control_layout.as_arguments(), **sizes}
