"""The linear receiver."""

from torch import Tensor

from torch_afdm.link.receivers.messages import (
    Belief,
    ChunkedReceiver,
    Observation,
    closeness,
    log_sum,
    turned_points,
)
from torch_afdm.link.sender import Spread
from torch_afdm.waveform.alphabets import bit_llrs


class MMSEReceiver(ChunkedReceiver):
    """The unbiased MMSE equalizer, with LLRs that allow for the rotations and the distortion.

    It knows the amplifier's gain and the spread of theta on average, but nothing of a block's own.
    It is differentiable.
    """

    def _detect(self, seen: Observation) -> Tensor:
        frame, error = seen.sender.frame, seen.spread.variance
        heard = seen.equalize(seen.first_belief())
        # One more pass brings in what the frame knows, and comes near the exact LMMSE estimate.
        if frame.count < frame.n:
            heard = Belief(heard.mean, heard.variance + error)
            mean, variance = seen.on_data(heard)
            prior = seen.feed_back(heard, mean / (1 + variance), variance / (1 + variance))
            heard = seen.equalize(Belief(prior.mean, prior.variance + error))
        return demap(seen.on_data(heard), seen.points, seen.spread)


def demap(heard: Belief, points: Tensor, spread: Spread) -> Tensor:
    """Return the LLRs ``[..., m * k]`` of symbols ``[..., m]`` that a transmitter has spread."""
    heard = Belief(heard.mean, heard.variance + spread.variance)
    centres = turned_points(points, spread.angles, heard.mean.ndim)
    return bit_llrs(log_sum(closeness(heard, centres)).movedim(0, -1))
