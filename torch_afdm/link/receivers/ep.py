"""Expectation propagation."""

from torch import Tensor

from torch_afdm.checks import check_integer
from torch_afdm.link.receivers.messages import (
    Belief,
    ChunkedReceiver,
    Observation,
    closeness,
    damped,
    log_sum,
    mixed_llrs,
    moments,
    turned_points,
)
from torch_afdm.waveform.alphabets import bit_llrs

DAMPING = 0.6


class EPReceiver(ChunkedReceiver):
    """Expectation propagation: the equalizer and the constellation refine each other's beliefs.

    Each point may be turned by any of the designer's usual angles, and the amplifier's distortion
    counts as noise. It is differentiable.

    Args:
        rounds: Passes through the equalizer.
    """

    def __init__(self, rounds: int = 8) -> None:
        super().__init__()
        self.rounds = check_integer("rounds", rounds, 1, 1000)

    def extra_repr(self) -> str:
        return f"rounds={self.rounds}"

    def _detect(self, seen: Observation) -> Tensor:
        prior, llrs = seen.first_belief(), []
        for _ in range(self.rounds):
            prior, scores = refine(seen, prior)
            llrs.append(bit_llrs(scores))
        # Where the rounds disagree, the last is surer than it has reason to be.
        settled = llrs[1:] or llrs
        return mixed_llrs([(llr.new_zeros(()), llr) for llr in settled])


def refine(seen: Observation, prior: Belief) -> tuple[Belief, Tensor]:
    """Return the next belief, and the points' log-likelihoods ``[blocks, data, points]``."""
    heard, error = seen.equalize(prior), seen.spread.variance
    heard = Belief(heard.mean, heard.variance + error)
    centres = turned_points(seen.points, seen.spread.angles, 2)
    scores = closeness(seen.on_data(heard), centres)
    mean, variance = seen.feed_back(heard, *moments((scores.flatten(0, 1), centres.flatten(0, 1))))
    return damped(prior, Belief(mean, variance + error), DAMPING), log_sum(scores).movedim(0, -1)
