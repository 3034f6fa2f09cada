"""Sending a receiver's guesses through its copy of the transmitter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_afdm.numerics.devices import chunk_size
from torch_afdm.numerics.seeds import stream
from torch_afdm.waveform.spectral import rotate
from .messages import Observation

_CACHED_SYMBOLS = 2**16
# A compiled designer takes so many blocks together.
_LANES = 16


class Outcome(NamedTuple):
    """What becomes of guesses."""

    misfits: Tensor  # [guesses, blocks]: the energy of what each leaves unexplained, over N0
    rotated: Tensor  # [guesses, blocks, data]: the symbols, with any rotations
    errors: Tensor  # [guesses, blocks, n]: all else that is added to them, over the gain


class GuessEvaluator:
    """Tries guesses on an observation's blocks. About half recur, and are not sent again.

    The guesses are labels ``[guesses, blocks, data]``, for the blocks at some indices.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation, sender = observation, observation.sender
        # The guesses so far, sorted. The last key is above all others.
        self._keys, self._misfits = np.array([2**63 - 1]), np.array([np.nan])
        # Two different guesses get the same key once in about 2^60.
        weights = torch.randint(
            2**62, (sender.frame.count + 1,), generator=stream("keys"), device="cpu"
        )
        self._weights = weights.numpy()

    def misfits(self, labels: Tensor, blocks: Tensor) -> Tensor:
        """Return the misfits alone."""
        keys, rows, order = self._distinct(labels, blocks)
        new = ~self._knows(keys)
        chunks = self._chunks(labels, blocks, rows[new])
        if parts := [_misfit(some, some.sender.samples(x)) for some, x in chunks]:
            self._learn(keys[new], torch.cat(parts))
        return self._recall(keys, order).view(labels.shape[:2])

    def outcome(self, labels: Tensor, blocks: Tensor) -> Outcome:
        """Return all that becomes of the guesses."""
        keys, rows, order = self._distinct(labels, blocks)
        parts = (_outcome(*chunk) for chunk in self._chunks(labels, blocks, rows))
        misfits, *others = (torch.cat(field) for field in zip(*parts, strict=True))
        new = ~self._knows(keys)  # A guess keeps one misfit, whatever the rounding.
        self._learn(keys[new], misfits.cpu()[torch.from_numpy(new)])
        places = torch.from_numpy(order).to(blocks)
        fields = self._recall(keys, order), *(field.index_select(0, places) for field in others)
        return Outcome(*(field.unflatten(0, labels.shape[:2]) for field in fields))

    def _distinct(self, labels: Tensor, blocks: Tensor) -> tuple[NDArray, NDArray, NDArray]:
        """Return the different keys, a row of each, and each row's place among them."""
        keys = np.einsum("gbk,k->gb", labels.cpu().numpy(), self._weights[1:])
        keys += blocks.cpu().numpy() * self._weights[0]
        distinct, order = np.unique(keys.flatten(), return_inverse=True)
        rows = np.empty_like(distinct)
        rows[order] = np.arange(len(order))
        return distinct, rows, order

    def _knows(self, keys: NDArray) -> NDArray:
        return self._keys[self._keys.searchsorted(keys)] == keys

    def _learn(self, keys: NDArray, misfits: Tensor) -> None:
        places = self._keys.searchsorted(keys)
        self._keys = np.insert(self._keys, places, keys)
        self._misfits = np.insert(self._misfits, places, misfits.cpu().numpy())

    def _recall(self, keys: NDArray, order: NDArray) -> Tensor:
        misfits = self._misfits[self._keys.searchsorted(keys)][order]
        return torch.from_numpy(misfits).to(self.observation.noise_var)

    def _chunks(
        self, labels: Tensor, blocks: Tensor, rows: NDArray
    ) -> Iterator[tuple[Observation, Tensor]]:
        """Yield the observation and whole blocks for rows of the labels ``[guesses * blocks]``."""
        frame = self.observation.sender.frame
        size = _LANES * chunk_size(labels.device, _LANES * labels.shape[-1], _CACHED_SYMBOLS)
        for first in range(0, len(rows), size):
            some = torch.from_numpy(rows[first : first + size]).to(blocks)
            chosen = labels.flatten(0, 1).index_select(0, some).int()
            symbols = self.observation.points.index_select(0, chosen.flatten()).view(chosen.shape)
            yield self.observation.select(blocks[some % len(blocks)]), frame.fill(symbols)


def _outcome(observation: Observation, x: Tensor) -> Outcome:
    sender = observation.sender
    sent = sender.send(x)
    rotated = rotate(x, sender.unknown_rotations(sent))
    errors = sender.demodulate(sent.samples) * (1 / observation.gain) - rotated
    return Outcome(_misfit(observation, sent.samples), sender.frame.extract(rotated), errors)


def _misfit(observation: Observation, sent: Tensor) -> Tensor:
    residual = torch.view_as_real(observation.received - observation.faded(sent)).flatten(-2)
    return residual.square().sum(-1) / observation.noise_var.squeeze(-1)
