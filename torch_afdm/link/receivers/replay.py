"""The receiver that runs the transmitter on its own guesses."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_afdm.checks import check_integer
from torch_afdm.link.receivers.ep import DAMPING, refine
from torch_afdm.link.receivers.messages import (
    Belief,
    ChunkedReceiver,
    Observation,
    closeness,
    damped,
    log_sum,
    mixed_llrs,
    moments,
    relative,
    turned_points,
)
from torch_afdm.link.receivers.search import Shortlist, descend, empty_list, judge
from torch_afdm.link.sender import Sender
from torch_afdm.seeds import stream
from torch_afdm.waveform.alphabets import bit_llrs, bits_of
from torch_afdm.waveform.spectral import phasor, power

_PLAIN_ROUNDS, _ROUNDS, _DRAWS = 2, 3, 8
# The draws' own scatter understates that of the truth about their mean.
_INFLATION = 1.5
# What the designer's usual angles count for beside the draws.
_PSEUDO_DRAWS = 2.0
# The LLR of a bit on which nothing casts doubt.
_CERTAIN = 100.0


class ReplayReceiver(ChunkedReceiver):
    """Undo the rotations and the amplifier's distortion, without side information.

    Both are functions of the symbols. So this receiver draws likely blocks, sends them through its
    own copy of the transmitter, and lets expectation propagation learn from what comes out. A
    search then keeps the guess that explains the samples best. The transmitter must be
    deterministic. No gradient passes through it.

    Args:
        attempts: How often it may try, for a block that its best guess does not explain.
        seed: Of its draws, which are the same for every block.
    """

    def __init__(self, attempts: int = 6, seed: int = 0) -> None:
        super().__init__()
        self.attempts = check_integer("attempts", attempts, 1, 1000)
        self.seed = check_integer("seed", seed, 0)

    @torch.no_grad()
    def forward(self, received: Tensor, taps: Tensor, noise_var: Tensor, sender: Sender) -> Tensor:
        """Return the LLRs; the arguments are those of any receiver."""
        if sender.told is None:
            x = sender.trial_blocks(received)[:8]
            if not torch.allclose(sender.replay(x)[0], sender.replay(x)[0], atol=1e-4):
                raise ValueError(
                    "replay needs a deterministic transmitter, but this one sent the same symbols "
                    "in two ways: does its designer draw at random, or is it in training mode?"
                )
        return super().forward(received, taps, noise_var, sender)

    def extra_repr(self) -> str:
        return f"attempts={self.attempts}, seed={self.seed}"

    def _detect(self, seen: Observation) -> Tensor:
        prior, n = seen.first_belief(), seen.received.shape[-1]
        for _ in range(_PLAIN_ROUNDS):
            prior, scores = refine(seen, prior)
        plain, found = scores.clone(), empty_list(scores.argmax(-1), seen.noise_var)
        active, generator = (
            torch.arange(len(scores), device=scores.device),
            stream("replay", self.seed),
        )
        for _ in range(self.attempts):
            some, listed = seen.select(active), found.select(active)
            belief, guesses = Belief(*(part[active] for part in prior)), scores[active]
            for _ in range(_ROUNDS):
                draws = _draw(guesses, generator)
                belief, guesses, tried = _learn(some, belief, draws)
                listed = listed.merged(tried)
            listed = descend(some, listed, guesses)
            found.update(active, listed)
            prior.mean[active], prior.variance[active], scores[active] = *belief, guesses
            # The truth leaves a misfit of n, give or take its root.
            if not len(active := active[listed.misfits[0] > n + math.sqrt(n)]):
                break
        return _llrs(found, scores, plain, n)


def _draw(scores: Tensor, generator: torch.Generator) -> Tensor:
    """Return labels ``[draws, blocks, data]``: the likeliest, and a stratified sample."""
    shape = (_DRAWS - 1, 1, scores.shape[1])
    strata = torch.rand(shape, generator=generator).argsort(0) + torch.rand(
        shape, generator=generator
    )
    levels = (strata / len(strata)).to(scores).unsqueeze(-1)
    below = scores.softmax(-1).cumsum(-1)[..., :-1]
    return torch.cat([scores.argmax(-1).unsqueeze(0), (below < levels).sum(-1)])


def _learn(seen: Observation, prior: Belief, labels: Tensor) -> tuple[Belief, Tensor, Shortlist]:
    """Do a round of propagation with the distortion and the rotations that the draws get."""
    frame, points = seen.sender.frame, seen.points
    tried, sent, theta = judge(seen, labels)
    turned = points[labels] if theta is None else points[labels] * phasor(frame.extract(theta))
    errors = seen.sender.demodulate(sent) / seen.gain - frame.fill(turned)
    offset = errors.mean(0)
    doubt = _INFLATION * power(errors - offset).mean((0, -1)).unsqueeze(-1)
    heard = seen.equalize(prior)
    heard = Belief(heard.mean - offset, heard.variance + doubt)
    data = seen.on_data(heard)
    # Each point lies at the angles of the draws that chose it, or at the designer's usual ones.
    usual = turned_points(points, seen.spread.angles, 2)
    by_point = doubt.new_zeros(len(points), *labels.shape[1:])
    counts = (by_point.scatter_add(0, labels, doubt.new_ones(labels.shape)) + _PSEUDO_DRAWS).log()
    general = closeness(data, usual) + (math.log(_PSEUDO_DRAWS / len(usual)) - counts)
    special = closeness(data, turned) - counts.gather(0, labels)
    posterior = moments((general.flatten(0, 1), usual.flatten(0, 1)), (special, turned))
    mean, variance = seen.feed_back(heard, *posterior)
    scores = log_sum(general)
    highest = scores.scatter_reduce(0, labels, special, "amax")
    total = relative(scores, highest).scatter_add(
        0, labels, relative(special, highest.gather(0, labels))
    )
    scores = (highest + total.log()).movedim(0, -1)
    return damped(prior, Belief(mean + offset, variance + doubt), DAMPING), scores, tried


def _llrs(found: Shortlist, scores: Tensor, plain: Tensor, n: int) -> Tensor:
    """Mix the opinions of the list, of the last round, and of the rounds before any replay.

    The list alone would be sure even of a failure. It counts for less as its best guess fits
    worse, and as more symbols are in doubt. The constants minimise the cross-entropy of QPSK from
    10 to 25 dB, at n = 64 and 256, with and without rotations.
    """
    misfit = ((found.misfits[0] - n) / math.sqrt(n)).asinh().unsqueeze(-1)
    doubt = ((1 - scores.softmax(-1).amax(-1)).sum(-1, keepdim=True) + 1e-3).log()
    missed = -5.18 + 0.73 * misfit + 2.37 * doubt
    lost = -7.01 + 1.62 * misfit + 0.16 * doubt
    signs = 2 * bits_of(found.labels, scores.shape[-1].bit_length() - 1).flatten(-2) - 1
    shares = (-found.misfits).log_softmax(0).unsqueeze(-1) + logsigmoid(-lost) + logsigmoid(-missed)
    return mixed_llrs(
        [
            *zip(shares, _CERTAIN * signs.to(scores), strict=True),
            (logsigmoid(-lost) + logsigmoid(missed), 0.76 * bit_llrs(scores)),
            (logsigmoid(lost), bit_llrs(plain)),
        ]
    )
