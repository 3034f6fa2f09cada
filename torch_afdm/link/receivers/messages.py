"""What the built-in receivers share: beliefs that pass between the channel and the symbols."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torch_afdm.link.channel import apply_channel
from torch_afdm.link.equalizer import mmse_equalize
from torch_afdm.link.sender import Sender, Spread
from torch_afdm.waveform.spectral import phasor, power

Receiver = Callable[[Tensor, Tensor, Tensor, Sender], Tensor]
# Symbols times points that are worked on at once.
_CHUNK = 2**18


class Belief(NamedTuple):
    """A Gaussian about each subcarrier of the amplifier's output, over its gain."""

    mean: Tensor  # [blocks, n]
    variance: Tensor  # [blocks, n] or [blocks, 1]


@dataclass(frozen=True)
class Observation:
    """Some received blocks, and what is known of how they came about."""

    received: Tensor
    taps: Tensor
    noise_var: Tensor  # [blocks, 1]
    sender: Sender
    gain: Tensor
    spread: Spread

    @property
    def points(self) -> Tensor:
        """The constellation's."""
        return self.sender.constellation._exact_points().to(self.received)

    def select(self, blocks: Tensor | slice) -> Self:
        """Return the observation of some of the blocks."""
        own = {name: getattr(self, name)[blocks] for name in ("received", "taps", "noise_var")}
        return replace(self, sender=self.sender.select(blocks), **own)

    def faded(self, sent: Tensor) -> Tensor:
        """Return what the channel makes of blocks ``[..., blocks, n]``, without noise."""
        prefix = self.taps.shape[-1] - 1
        return apply_channel(self.sender.modulator.add_prefix(sent, prefix), self.taps, prefix)

    def first_belief(self) -> Belief:
        """Return what is known before anything is received: the pilots, and the power."""
        mean = self.sender.frame.pilots.to(self.received).expand(self.received.shape)
        return Belief(mean, (1 + self.spread.variance).expand(self.noise_var.shape))

    def equalize(self, prior: Belief) -> Belief:
        """Return what the samples add to a belief with one variance for each block."""
        sender, strength = self.sender, power(self.gain) * prior.variance
        rest = self.received - self.faded(self.gain * sender.modulate(prior.mean))
        noise = (self.noise_var / strength).squeeze(-1)
        change, variance = mmse_equalize(sender.modulator, rest, self.taps, noise)
        change = change if sender.told is None else change * phasor(-sender.told)
        return Belief(prior.mean + change / self.gain, (variance * prior.variance).clamp(min=1e-12))

    def feed_back(self, heard: Belief, mean: Tensor, variance: Tensor) -> Belief:
        """Return what the data's posterior ``[blocks, data]`` and the frame add to ``heard``."""
        frame = self.sender.frame
        shares = variance / frame.extract(heard.variance)
        share = (shares.sum(-1, keepdim=True) / frame.n).clamp(max=0.95)
        spread = variance.sum(-1, keepdim=True) / frame.n / (1 - share)
        # The floor keeps the equalizer's gain away from zero.
        floor = 1e-3 * self.noise_var / power(self.gain)
        return Belief((frame.fill(mean) - share * heard.mean) / (1 - share), spread + floor)

    def on_data(self, belief: Belief) -> Belief:
        """Return a belief's data subcarriers."""
        return Belief(*map(self.sender.frame.extract, belief))


class ChunkedReceiver(nn.Module):
    """A receiver that learns the sender's habits, and then takes its blocks a few at a time."""

    def forward(self, received: Tensor, taps: Tensor, noise_var: Tensor, sender: Sender) -> Tensor:
        """Return ``ln P(1) / P(0)`` for each bit of the data, ``[blocks, bits]``.

        Args:
            received: Blocks without their prefix, complex ``[blocks, n]``.
            taps: The channel, complex ``[blocks, n, taps]``.
            noise_var: N0, linear, ``[blocks]``.
            sender: The transmitter, its amplifier and its frame.
        """
        seen = Observation(
            received, taps, noise_var.unsqueeze(-1), sender, *sender.habits(received)
        )
        size = max(1, _CHUNK // (received.shape[-1] * len(seen.points)))
        starts = range(0, len(received), size)
        return torch.cat([self._detect(seen.select(slice(k, k + size))) for k in starts])

    def _detect(self, seen: Observation) -> Tensor:
        raise NotImplementedError


def closeness(heard: Belief, centres: Tensor) -> Tensor:
    """Return the log-likelihood of centres ``[choices, ..., m]`` for symbols ``[..., m]``.

    The choices come first, and the parts are taken apart, because torch is fastest so.
    """
    (re, im), (centre_re, centre_im) = (_parts(z) for z in (heard.mean, centres))
    return ((re - centre_re).square() + (im - centre_im).square()) * (-1 / heard.variance)


def turned_points(points: Tensor, angles: Tensor, ndim: int) -> Tensor:
    """Return each point at each of the angles ``[..., angles]``: ``[angles, points, ..., 1]``.

    It has ``ndim`` axes after the first two.
    """
    turns = phasor(angles)[(None,) * (ndim - angles.ndim)].movedim(-1, 0)
    return turns[:, None, ..., None] * points.reshape(-1, *[1] * ndim)


def relative(scores: Tensor, highest: Tensor) -> Tensor:
    """Return likelihoods over the highest. The floor keeps them clear of slow, tiny numbers."""
    return (scores - highest).clamp(min=-30).exp()


def log_sum(scores: Tensor) -> Tensor:
    """Return the log-sum-exp over the first axis."""
    highest = scores.detach().amax(0)
    return highest + relative(scores, highest).sum(0).log()


def moments(*mixtures: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of centres ``[choices, ...]`` with log-weights."""
    highest = torch.stack([scores.detach().amax(0) for scores, _ in mixtures]).amax(0)
    sums = highest.new_zeros(())
    for scores, centres in mixtures:
        weights, (re, im) = relative(scores, highest), _parts(centres)
        factors = (re, im, re * re + im * im)
        sums = sums + torch.stack([weights.sum(0), *((weights * f).sum(0) for f in factors)])
    re, im, energy = sums[1:] / sums[0]
    return torch.complex(re, im), (energy - re * re - im * im).clamp(min=0)


def mixed_llrs(opinions: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Return the LLRs of the weighted mean of probabilities, given log-weights and LLRs."""
    one, zero = (
        log_sum(torch.stack([weight + logsigmoid(sign * llr) for weight, llr in opinions]))
        for sign in (1, -1)
    )
    return one - zero


def _parts(z: Tensor) -> tuple[Tensor, Tensor]:
    return z.real.contiguous(), z.imag.contiguous()


def damped(old: Belief, new: Belief, share: float) -> Belief:
    """Return ``share`` of the way from one belief to another."""
    return Belief(*(a + share * (b - a) for a, b in zip(old, new, strict=True)))
