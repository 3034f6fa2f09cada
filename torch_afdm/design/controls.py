"""The controls of an unrolled step: their order in a checkpoint, and their untrained values."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_afdm.arguments.errors import SettingError
from .objective import Steering
from .terms import Distortion, Leakage, Sidelobes, SmoothPAPR, Term

# Size, momentum and sharpness.
_OF_ANY_STEP = 3
# The untrained ``ahead`` and ``back`` of :class:`Steering`.
_LOOK_AHEAD = (1.0, 0.3)
# From about this depth on, the untrained moves are all but the gradients.
_MANY_STEPS = 20


class Move(NamedTuple):
    """A move that a predictor takes."""

    term: str
    controls: tuple[str, ...]
    starts: tuple[float, ...]  # their untrained values


class Step(NamedTuple):
    """One step's controls. Each tensor is ``[..., 1]``."""

    size: Tensor
    momentum: Tensor
    steering: Steering


class Controls(NamedTuple):
    """The outputs of a predictor's network for one step.

    They are the size, the momentum and the sharpness, and a gain for each of ``terms``. With any
    ``moves``, the look-ahead's two follow, and then those of each move.
    """

    terms: tuple[str, ...]
    moves: tuple[Move, ...]
    has_extra_terms: bool  # of the problem

    @property
    def size(self) -> int:
        """How many there are."""
        own = sum(len(move.controls) for move in self.moves)
        return self._look_ahead + (len(_LOOK_AHEAD) + own if self.moves else 0)

    @property
    def _look_ahead(self) -> int:
        return _OF_ANY_STEP + len(self.terms)

    def as_arguments(self) -> dict[str, list[str]]:
        """Return the terms, and any moves, as a predictor takes them."""
        moves = {"moves": [move.term for move in self.moves]} if self.moves else {}
        return {"terms": list(self.terms), **moves}

    def first_biases(self, steps: int) -> Tensor:
        """Return the logarithms of the untrained controls, ``[steps, size]``.

        Steps shrink as the peak sharpens, and the moves fade into the gradients. Many steps need
        no moves: an early clip would only keep rotations from a better local minimum.
        """
        progress = torch.linspace(0, 1, steps)
        ones = torch.ones(steps)
        momentum = 0.0 if self.moves else math.log(0.5)  # Both give a momentum of 0.5.
        biases = [-1.5 * progress, momentum * ones, 2 * progress, *[ones] * len(self.terms)]
        if self.moves:
            starts = [*_LOOK_AHEAD, *(start for move in self.moves for start in move.starts)]
            fade = torch.arange(steps).log1p() + (steps / _MANY_STEPS) ** 2
            biases += [math.log(start) - fade for start in starts]
        return torch.stack(biases, -1)

    def gain_place(self, term: Term) -> int | None:
        """Return the place of a term's gain, or None for a gain of 1.

        The learned gains are far from 1, so an extra term would count for little without one.
        """
        name = "sidelobes" if self.has_extra_terms and term.name not in self.terms else term.name
        return _OF_ANY_STEP + self.terms.index(name) if name in self.terms else None

    def move_place(self, term: Term) -> int | None:
        """Return the place of the first control of a term's move, or None for its gradient."""
        place = self._look_ahead + len(_LOOK_AHEAD)
        for move in self.moves:
            if term.offers_move and (move.term, move.controls) == (term.name, tuple(term.controls)):
                return place
            place += len(move.controls)
        return None

    def step(self, values: Tensor, terms: Sequence[Term]) -> Step:
        """Return the controls ``[..., size]`` by their meaning, for a problem's terms."""
        rows = values.split(1, -1)
        size, momentum, sharpness = rows[:_OF_ANY_STEP]
        gains, controls = [], []
        for term in terms:
            gain, move = self.gain_place(term), self.move_place(term)
            gains.append(torch.ones_like(size) if gain is None else rows[gain])
            controls.append(
                None if move is None else dict(zip(term.controls, rows[move:], strict=False))
            )
        ahead = back = None
        if self.moves:
            ahead, back = rows[self._look_ahead : self._look_ahead + len(_LOOK_AHEAD)]
            # Above 1, a momentum would run away, and leave training no gradient to bring it back.
            momentum = momentum / (1 + momentum)
        return Step(size, momentum, Steering(sharpness, gains, controls, ahead, back))


def offers(extra: Iterable[Term]) -> dict[str, Move]:
    """Return the moves that our terms and any ``extra`` ones offer, by the term's name."""
    terms: tuple[Term | type[Term], ...] = (
        *(term for term in extra if term.offers_move),
        SmoothPAPR,
        Sidelobes,
        Distortion,
        Leakage,
    )
    return {
        term.name: Move(term.name, tuple(term.controls), tuple(term.controls.values()))
        for term in terms
    }


def named_moves(names: Sequence[str], extra: Iterable[Term]) -> tuple[Move, ...]:
    """Return the moves that a predictor is asked to take."""
    offered = offers(extra)
    if isinstance(names, str) or not set(names) <= offered.keys():
        raise SettingError(
            f"`moves` must list terms that offer a move, of {', '.join(offered)}, but is {names!r}"
        )
    return tuple(offered[name] for name in dict.fromkeys(names))
