"""The linear receiver."""

from torch import Tensor

from torch_afdm.waveform.afdm import is_ofdm
from ..equalizer import mmse_equalize
from ..roles import Demapper, Equalizer
from ..spread import Spread
from .messages import Belief, ChunkedReceiver, Observation
from .mixtures import llrs


class MMSEReceiver(ChunkedReceiver):
    """The unbiased MMSE equalizer, with LLRs that allow for the rotations and the distortion.

    It knows the amplifier's gain and the spread of theta on average, but nothing of a block's own.
    It is differentiable.

    Args:
        equalizer: Called as :func:`mmse_equalize` is, on samples without the pilots. In a frame
            it is called a second time, on what its first estimate leaves unexplained.
        demapper: Called as ``demapper(symbols, noise_var)``, on the data subcarriers.
    """

    def __init__(
        self, equalizer: Equalizer = mmse_equalize, demapper: Demapper | None = None
    ) -> None:
        super().__init__()
        self.equalizer, self.demapper = equalizer, demapper

    def detect(self, observation: Observation) -> Tensor:
        frame, distortion = observation.sender.frame, observation.spread.variance
        extrinsic = observation.equalize(observation.first_prior, self.equalizer)
        # One more pass brings in what the frame knows, and comes near the exact LMMSE estimate.
        # It has one variance for a block, and would mistake noise for news in OFDM's faded symbols.
        if not (frame.is_all_data or is_ofdm(observation.sender.modulator)):
            least = observation.is_deeply_faded(extrinsic) * extrinsic.variance
            extrinsic = extrinsic.widened(distortion)
            mean, variance = observation.on_data(extrinsic)
            posterior = mean / (1 + variance), variance / (1 + variance)
            prior = observation.feed_back(extrinsic, *posterior)
            mean, variance = observation.equalize(prior.widened(distortion), self.equalizer)
            extrinsic = Belief(mean, variance.maximum(least))
        data = observation.data_estimates(extrinsic)
        if self.demapper is not None:
            return self.demapper(*data)
        return llrs(data, observation.points, observation.spread.angles)


def demap(extrinsic: Belief, points: Tensor, spread: Spread) -> Tensor:
    """Return the LLRs ``[..., m * k]`` of symbols ``[..., m]`` that a transmitter has spread."""
    return llrs(extrinsic.widened(spread.variance), points, spread.angles)
