"""Sending a receiver's guesses through its copy of the transmitter."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_afdm.seeds import stream
from torch_afdm.waveform.spectral import rotate
from torch_afdm.waveform.transmitter import Adapter
from ..sender import Sender
from .messages import Observation

# Symbols that are sent at once, so that the work stays in the cache.
_CHUNK = 2**16


class Outcome(NamedTuple):
    """What becomes of guesses."""

    misfits: Tensor  # [guesses, blocks]: the energy of what each leaves unexplained, over N0
    rotated: Tensor  # [guesses, blocks, data]: the symbols, with any rotations
    errors: Tensor  # [guesses, blocks, n]: all else that is added to them, over the gain


class Judge:
    """Tries guesses on an observation's blocks. About half recur, and are not sent again.

    The guesses are labels ``[guesses, blocks, data]``, for the blocks at some indices.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation, sender = observation, observation.sender
        self._misfits: dict[int, float] = {}
        self._adapter = Adapter.of(sender.transmitter, sender.modulator)
        # Two different guesses get the same key once in about 2^60.
        weights = torch.randint(2**62, (sender.frame.count + 1,), generator=stream("keys"))
        self._weights = weights.to(observation.received.device)

    def misfits(self, labels: Tensor, blocks: Tensor) -> Tensor:
        """Return the misfits alone."""
        if self._adapter.per_block:
            return self.outcome(labels, blocks).misfits
        keys, known = self._keys(labels, blocks), self._misfits
        new = {key: row for row, key in enumerate(keys) if key not in known}
        sent = self._chunks(labels, blocks, [*new.values()])
        misfits = (_misfit(some, self._sent(some.sender, x)) for some, x in sent)
        known.update(zip(new, itertools.chain(*(part.tolist() for part in misfits)), strict=True))
        return self._known(keys).view(labels.shape[:2])

    def outcome(self, labels: Tensor, blocks: Tensor) -> Outcome:
        """Return all that becomes of the guesses."""
        if self._adapter.per_block:  # Such a designer needs the batch's shape.
            return _outcome(self.observation.select(blocks), self.observation.points[labels.int()])
        keys = self._keys(labels, blocks)
        rows = {key: row for row, key in enumerate(keys)}
        parts = (_outcome(*chunk) for chunk in self._chunks(labels, blocks, [*rows.values()]))
        misfits, *others = (torch.cat(field) for field in zip(*parts, strict=True))
        for key, misfit in zip(rows, misfits.tolist(), strict=True):
            self._misfits.setdefault(key, misfit)  # A guess keeps one, whatever the rounding.
        places = {key: place for place, key in enumerate(rows)}
        order = torch.tensor([places[key] for key in keys]).to(blocks)
        fields = self._known(keys), *(field.index_select(0, order) for field in others)
        return Outcome(*(field.unflatten(0, labels.shape[:2]) for field in fields))

    def _known(self, keys: list[int]) -> Tensor:
        like = self.observation.noise_var
        return torch.tensor([*map(self._misfits.get, keys)], dtype=like.dtype).to(like)

    def _sent(self, sender: Sender, symbols: Tensor) -> Tensor:
        if sender.side_information is not None or sender.frame.count < sender.frame.n:
            return sender.replay(sender.frame.fill(symbols))[0]
        return sender.amplified(self._adapter.output(symbols))  # Asked for no theta, it is faster.

    def _keys(self, labels: Tensor, blocks: Tensor) -> list[int]:
        return ((labels * self._weights[1:]).sum(-1) + blocks * self._weights[0]).flatten().tolist()

    def _chunks(
        self, labels: Tensor, blocks: Tensor, rows: list[int]
    ) -> Iterator[tuple[Observation, Tensor]]:
        """Yield the observation and the symbols for rows of the labels ``[guesses * blocks]``."""
        size = max(1, _CHUNK // labels.shape[-1])
        for first in range(0, len(rows), size):
            some = torch.tensor(rows[first : first + size]).to(blocks)
            chosen = labels.flatten(0, 1).index_select(0, some).int()
            symbols = self.observation.points.index_select(0, chosen.flatten()).view(chosen.shape)
            yield self.observation.select(blocks[some % len(blocks)]), symbols


def _outcome(observation: Observation, symbols: Tensor) -> Outcome:
    sender, frame = observation.sender, observation.sender.frame
    sent, theta = sender.replay(frame.fill(symbols))
    rotated = rotate(symbols, None if theta is None else frame.extract(theta))
    errors = sender.demodulate(sent) * (1 / observation.gain) - frame.fill(rotated)
    return Outcome(_misfit(observation, sent), rotated, errors)


def _misfit(observation: Observation, sent: Tensor) -> Tensor:
    residual = torch.view_as_real(observation.received - observation.faded(sent)).flatten(-2)
    return residual.square().sum(-1) / observation.noise_var.squeeze(-1)
