"""The receiver that runs the transmitter on its own guesses."""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.base import as_arguments, settings_of
from torch_afdm.waveform.spectral import power, rotate
from ..sender import Sender
from ..spread import gap_variance
from ..statistics import mean_on
from .ep import DAMPING, refine
from .guesses import GuessEvaluator, Outcome
from .messages import Belief, ChunkedReceiver, Observation, damped
from .mixtures import Draws, posterior
from .search import Shortlist, empty_list, local_search
from .weighing import SAFE, UNSAFE, Evidence, evidence_of, weighed

_ROUNDS, _DRAWS = 3, 8
# The draws' own scatter understates that of the truth about their mean. It does so twice as much
# for what a transmitter adds by itself, as with offsets or clipping.
_INFLATION = 1.5
# Of the variance of whole gaps between the angles, the share below which the draws lose their way.
_GAP_SHARE = 0.15


class ReplayReceiver(ChunkedReceiver):
    """Undo rotations or offsets, and the amplifier's distortion, without side information.

    Both are functions of the symbols, so ``r = H f(x) + w``, where f is the known transmitter with
    its amplifier. The most likely block minimises the misfit ``|r - H f(x)|^2 / N0``.

    Each round draws blocks from the posterior of :class:`EPReceiver`, and computes f for them. The
    mean of their distortion is cancelled, and its residual variance counts as noise. This extends
    the iterative cancellation of Tellado et al., "Maximum-likelihood detection of nonlinearly
    distorted multicarrier symbols by iterative decoding". Then the least reliable symbols are
    changed for as long as the misfit falls, after Chase, IEEE Trans. Inf. Theory 18(1), 1972.
    The LLRs mix those of that search and of the rounds, so at a low SNR they are those of EP.
    The transmitter must be deterministic, and design each block on its own. No gradient passes
    through this receiver.

    Args:
        attempts: How often it may try, for a block that its best guess does not explain.
        seed: Of its draws, which are the same for every block.
    """

    def __init__(self, attempts: int = 6, seed: int = 0) -> None:
        super().__init__()
        self.attempts = check.integer("attempts", attempts, 1, 1000)
        self.seed = check.integer("seed", seed, 0)

    @torch.no_grad()
    def forward(self, received: Tensor, taps: Tensor, noise_var: Tensor, sender: Sender) -> Tensor:
        """Return the LLRs; the arguments are those of any receiver."""
        if sender.chain.train_blocks:
            raise ValueError(
                "replay cannot work on a train: it runs the transmitter on guesses of one block, "
                "but each block's design depends on all the others. Use the MMSE or EP receiver"
            )
        if sender.side_information is None:
            x = sender.trial_blocks(received)[:8]
            if not torch.allclose(sender.samples(x), sender.samples(x), atol=1e-4):
                raise ValueError(
                    "replay needs a deterministic transmitter, but this one sent the same symbols "
                    "in two ways: does its designer draw at random, or is it in training mode?"
                )
        return super().forward(received, taps, noise_var, sender)

    def settings(self) -> dict[str, object]:
        return settings_of(self, "attempts", "seed")

    def extra_repr(self) -> str:
        return as_arguments(ReplayReceiver.settings(self))

    def detect(self, observation: Observation) -> Tensor:
        if observation.gain.ndim == 0:
            return self._detect_alike(observation)
        # With settings per block, some may be within the safe angle and others beyond it.
        groups = observation.spread.split()
        llrs = [
            self._detect_alike(replace(observation.select(rows), spread=spread))
            for rows, spread in groups
        ]
        return torch.cat(llrs)[torch.cat([rows for rows, _ in groups]).argsort()]

    def _detect_alike(self, observation: Observation) -> Tensor:
        evidence = self._search(observation)
        weights, scale = UNSAFE if observation.spread.is_unsafe else SAFE
        return weighed(evidence, evidence.features.new_tensor(weights), scale)

    def _search(self, observation: Observation) -> Evidence:
        n = observation.received.shape[-1]
        prior, first = refine(observation, observation.first_prior)
        prior, scores = refine(observation, prior)
        plain = scores.clone()
        found = empty_list(scores.max(0).indices, observation.noise_var)
        active = torch.arange(scores.shape[1], device=scores.device)
        generator = stream("replay", self.seed)
        evaluator = GuessEvaluator(observation)
        inflation = _INFLATION * (1 + _distorts(observation))
        for _ in range(self.attempts):
            some, listed = observation.select(active), found.select(active)
            belief = Belief(*(part[active] for part in prior))
            guesses = scores[:, active]
            for _ in range(_ROUNDS):
                draws = _draw(guesses, generator)
                outcome = evaluator.outcome(draws, active)
                belief, guesses = _learn(some, belief, draws, outcome, inflation[active])
                listed = listed.merged(Shortlist(draws.short(), outcome.misfits))
            listed = local_search(evaluator, active, listed, guesses)
            found.update(active, listed)
            prior.mean[active], prior.variance[active], scores[:, active] = *belief, guesses
            # The truth leaves a misfit of n, give or take its root.
            if not len(active := active[listed.misfits[0] > n + math.sqrt(n)]):
                break
        return evidence_of(observation, found, scores, plain, first)


def _distorts(observation: Observation) -> Tensor:
    """Return 1 where the transmitter does more than to rotate, and else 0: ``[blocks, 1]``."""
    sender = observation.sender
    none = torch.zeros_like(observation.noise_var)
    if sender.transmitter is None or sender.side_information is not None:
        return none
    sent = sender.send(sender.trial_blocks(observation.received)[:8])
    errors = sender.demodulate(sent.clean) - rotate(sent.symbols, sent.rotations)
    return none + (power(errors).mean((0, -1)).unsqueeze(-1) > 1e-4)


def _draw(scores: Tensor, generator: torch.Generator) -> Tensor:
    """Return labels ``[draws, blocks, data]``: the likeliest, and a stratified sample."""
    shape = (_DRAWS - 1, 1, scores.shape[-1])
    order, jitter = (torch.rand(shape, generator=generator) for _ in range(2))
    strata = order.argsort(0) + jitter
    levels = (strata / len(strata)).to(scores)
    # In floating point, since torch compares and counts in integers several times slower.
    edges = scores.softmax(0).cumsum(0)[:-1].clamp(max=1 - 1e-7)
    drawn = functools.reduce(torch.add, ((levels - edge).ceil() for edge in edges))
    return torch.cat([scores.max(0).indices.unsqueeze(0), drawn.long()])


def _learn(
    observation: Observation, prior: Belief, labels: Tensor, outcome: Outcome, inflation: Tensor
) -> tuple[Belief, Tensor]:
    """Do a round of propagation with the distortion and the rotations that the draws get."""
    points, rotated, errors = observation.points, outcome.rotated, outcome.errors
    offset = errors.mean(0)
    scatter = inflation * power(errors - offset).mean(0)
    reserved = observation.sender.frame.reserved
    residual_variance = mean_on(~reserved, scatter)
    if reserved.any():  # Of their values, only what the draws disagree on is still unknown.
        additions = observation.additions._replace(reserved_power=mean_on(reserved, scatter))
        observation = replace(observation, additions=additions)
    extrinsic = observation.equalize(prior)
    extrinsic = Belief(extrinsic.mean - offset, extrinsic.variance + residual_variance)
    data = observation.on_data(extrinsic)
    angles = observation.spread.angles
    if observation.spread.is_unsafe:  # A rotation that no draw has hit lies between two angles.
        least = _GAP_SHARE * gap_variance(angles[..., 1::2], angles[..., ::2])
        data = Belief(data.mean, data.variance.maximum(least))
    scores, moments = posterior(data, points, angles, Draws(labels, rotated))
    mean, variance = observation.feed_back(extrinsic, *moments)
    update = Belief(mean + offset, variance + residual_variance)
    return damped(prior, update, DAMPING), scores
