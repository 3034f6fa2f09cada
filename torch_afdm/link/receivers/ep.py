"""Expectation propagation."""

import math

from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.parts.base import as_arguments, settings_of
from torch_afdm.waveform.alphabets import bit_llrs
from .messages import Belief, ChunkedReceiver, Observation, damped
from .mixtures import mixed_llrs, posterior

DAMPING = 0.6
_FIRST_SHARE = 0.03  # In a deep fade, the first round's weight over that of all the others.


class EPReceiver(ChunkedReceiver):
    """Expectation propagation (EP) between the equalizer and the constellation.

    The model is ``r = g H A^H z + w``, with the Bussgang gain g, the channel H, the modulator A^H
    and noise w. On each subcarrier ``z = x exp(j theta) + d``, where x is a point, theta is one of
    five quantiles of the designer's rotations, or of 25 near the safe angle and beyond, and the
    distortion d is Gaussian. Each round takes

    1. the extrinsic mean m and variance v of z from the LMMSE equalizer, given a Gaussian prior;
    2. the posterior's mean p and variance u, from ``exp(-|m - z|^2 / v)`` over all x and theta;
    3. the next prior, with mean ``(p - a m) / (1 - a)`` and variance ``mean(u) / (1 - a)``, where
       ``a = mean(u / v)`` over the block. It is damped by 0.6.

    This is the detector of Cespedes et al., IEEE Trans. Commun. 62(8), 2014, with one prior
    variance per block, as in VAMP (Rangan et al., arXiv:1610.03082). It is differentiable.

    Args:
        rounds: Passes through the equalizer.
    """

    def __init__(self, rounds: int = 8) -> None:
        super().__init__()
        self.rounds = check.integer("rounds", rounds, 1, 1000)

    def settings(self) -> dict[str, object]:
        return settings_of(self, "rounds")

    def extra_repr(self) -> str:
        return as_arguments(EPReceiver.settings(self))

    def detect(self, observation: Observation) -> Tensor:
        prior = observation.first_prior
        extrinsic = observation.equalize(prior)
        prior, scores = _update(observation, prior, extrinsic)
        first = bit_llrs(scores.movedim(0, -1))
        if self.rounds == 1:
            return first
        # Where the rounds disagree, the last is overconfident. In a deep fade all may be, but for
        # the first.
        share = _FIRST_SHARE * observation.is_deeply_faded(extrinsic).to(first)
        mixture = [(share.log() + math.log(self.rounds - 1), first)]
        for _ in range(self.rounds - 1):
            prior, scores = refine(observation, prior)
            mixture.append((first.new_zeros(()), bit_llrs(scores.movedim(0, -1))))
        return mixed_llrs(mixture)


def refine(observation: Observation, prior: Belief) -> tuple[Belief, Tensor]:
    """Return the next prior, and the points' log-likelihoods ``[points, blocks, data]``."""
    return _update(observation, prior, observation.equalize(prior))


def _update(observation: Observation, prior: Belief, extrinsic: Belief) -> tuple[Belief, Tensor]:
    (angles, distortion), points = observation.spread, observation.points
    widened = extrinsic.widened(distortion)
    scores, moments = posterior(observation.on_data(widened), points, angles)
    if observation.restores:  # The equalizer's prior stays one about what was sent.
        scores = posterior(observation.data_estimates(extrinsic), points, angles)[0]
    update = observation.feed_back(widened, *moments).widened(distortion)
    return damped(prior, update, DAMPING), scores
