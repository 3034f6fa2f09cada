"""What the built-in receivers share: beliefs that pass between the channel and the symbols."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_afdm.channels.propagation import faded, power_gain
from torch_afdm.numerics.devices import cast, chunk_size
from torch_afdm.parts.base import Part
from torch_afdm.waveform.afdm import is_ofdm
from torch_afdm.waveform.constellation import exact_points
from torch_afdm.waveform.spectral import phasor, power
from ..equalizer import mmse_equalize
from ..roles import Equalizer
from ..sender import Sender
from ..spread import Spread
from ..statistics import Additions, Statistics

_CACHED_SCORES = 2**18  # symbols times points, each at five angles
_DEEP_FADE = 20.0  # the equalizer's noise enhancement, linear


class Belief(NamedTuple):
    """A Gaussian about each subcarrier of the amplifier's output, over its gain."""

    mean: Tensor  # [blocks, n]
    variance: Tensor  # [blocks, n] or [blocks, 1]

    def widened(self, variance: Tensor) -> "Belief":
        """Return the belief after an independent error of that variance is added."""
        return Belief(self.mean, self.variance + variance)


@dataclass(frozen=True)
class Observation:
    """Some received blocks, and what is known of how they came about."""

    received: Tensor
    taps: Tensor
    noise_var: Tensor  # [blocks, 1]
    sender: Sender
    gain: Tensor  # a scalar, or [blocks, 1] if the sender has settings per block
    spread: Spread
    additions: Additions

    @property
    def points(self) -> Tensor:
        """The constellation's."""
        return cast(exact_points(self.sender.constellation), self.received)

    @property
    def signal_power(self) -> Tensor:
        """The power ``[blocks]`` with which symbols of unit power arrive."""
        return power(self.gain).flatten() * power_gain(self.taps)

    def select(self, blocks: Tensor | slice) -> Self:
        """Return the observation of some of the blocks."""
        received, taps, noise_var = (
            values[blocks] if isinstance(blocks, slice) else values.index_select(0, blocks)
            for values in (self.received, self.taps, self.noise_var)
        )
        gain, spread = Statistics(self.gain, self.spread).select(blocks)
        return type(self)(
            received,
            taps,
            noise_var,
            self.sender.select(blocks),
            gain,
            spread,
            self.additions.select(blocks),
        )

    def faded(self, sent: Tensor) -> Tensor:
        """Return what the channel makes of blocks ``[..., blocks, n]``, without noise."""
        return faded(self.sender.modulator, sent, self.taps)

    @cached_property
    def first_prior(self) -> Belief:
        """What is known before anything is received: the pilots, and the power."""
        mean = cast(self.sender.frame.pilots, self.received).expand(self.received.shape)
        return Belief(mean, (1 + self.spread.variance).expand(self.noise_var.shape))

    def equalize(self, prior: Belief, equalizer: Equalizer = mmse_equalize) -> Belief:
        """Return the equalizer's extrinsic belief, for a prior with one variance per block."""
        sender = self.sender
        strength = power(self.gain) * prior.variance
        is_silent = sender.frame.is_all_data and prior is self.first_prior
        expected = 0 if is_silent else self.faded(self.gain * sender.modulate(prior.mean))
        rest = self.received - expected
        noise = (self.noise_var / strength).squeeze(-1)
        change, variance = equalizer(sender.modulator, rest, self.taps, noise)
        if sender.side_information is not None:
            change = change * phasor(-sender.side_information)
        variance = (variance * prior.variance).clamp(min=1e-12)
        return Belief(prior.mean + change / self.gain, variance.expand(change.shape))

    def is_deeply_faded(self, first: Belief) -> Tensor:
        """Tell, ``[blocks, 1]``, where the equalizer's first pass has enhanced the noise much.

        Such a block's errors lie in the few directions that the channel has lost. Later passes
        take them to be white, and so grow sure of wrong symbols, the more the higher the SNR.
        OFDM's lost directions are its subcarriers, whose own variances show them.
        """
        if is_ofdm(self.sender.modulator):
            return torch.zeros_like(self.noise_var, dtype=torch.bool)
        error = self.signal_power * first.variance.mean(-1)
        return error.unsqueeze(-1) > _DEEP_FADE * self.noise_var

    def feed_back(self, extrinsic: Belief, mean: Tensor, variance: Tensor) -> Belief:
        """Return the next prior: the data's posterior ``[blocks, data]`` over ``extrinsic``."""
        frame = self.sender.frame
        shares, mean = variance / frame.extract(extrinsic.variance), frame.fill(mean)
        if frame.reserved.any():  # Their values are unknown, and taken to be Gaussian.
            expected = self.additions.reserved_power * cast(frame.reserved, variance)
            weights = expected / (expected + extrinsic.variance)
            mean, shares = mean + weights * extrinsic.mean, torch.cat([shares, weights], -1)
            variance = torch.cat([variance, weights * extrinsic.variance], -1)
        share = (shares.sum(-1, keepdim=True) / frame.n).clamp(max=0.95)
        spread = variance.sum(-1, keepdim=True) / frame.n / (1 - share)
        # The floor keeps the equalizer's gain away from zero.
        floor = 1e-3 * self.noise_var / power(self.gain)
        return Belief((mean - share * extrinsic.mean) / (1 - share), spread + floor)

    def on_data(self, belief: Belief) -> Belief:
        """Return a belief's data subcarriers."""
        return Belief(*map(self.sender.frame.extract, belief))

    @property
    def restores(self) -> bool:
        """Whether the transmitter brings its own stage of the receiver."""
        return self.sender.chain.transmitter.restore_symbols is not None

    def data_estimates(self, extrinsic: Belief) -> Belief:
        """Return what a demapper gets of the equalizer's belief: the data, with its distortion."""
        if not self.restores:
            return self.on_data(extrinsic).widened(self.spread.variance)
        gain, distortion = self.additions.own_gain, self.additions.amplifier_distortion
        sent = extrinsic.mean * gain, extrinsic.variance * power(gain) + distortion
        return self.on_data(Belief(*self.sender.restored(*sent)))


class ChunkedReceiver(Part):
    """A receiver that learns the sender's statistics, and then takes its blocks a few at a time."""

    def forward(self, received: Tensor, taps: Tensor, noise_var: Tensor, sender: Sender) -> Tensor:
        """Return the LLRs; the arguments are those of any :class:`Receiver`."""
        statistics, additions = sender.averages(received)
        noise = noise_var.unsqueeze(-1)
        observation = Observation(received, taps, noise, sender, *statistics, additions)
        scores = received.shape[-1] * len(observation.points)
        scores *= math.ceil(observation.spread.angles.shape[-1] / 5)
        size = chunk_size(received.device, scores, _CACHED_SCORES)
        starts = range(0, len(received), size)
        return torch.cat([self.detect(observation.select(slice(k, k + size))) for k in starts])

    def detect(self, observation: Observation) -> Tensor:
        """Return the LLRs ``[blocks, bits]`` of a few blocks."""
        raise NotImplementedError


def damped(old: Belief, new: Belief, share: float) -> Belief:
    """Return ``share`` of the way from one belief to another."""
    return Belief(*(a + share * (b - a) for a, b in zip(old, new, strict=True)))
