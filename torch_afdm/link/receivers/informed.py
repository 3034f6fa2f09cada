"""The paper's receiver."""

from torch import Tensor

from torch_afdm.channels.propagation import faded
from torch_afdm.numerics.devices import cast
from torch_afdm.parts.base import Part
from torch_afdm.sending.chain import Transmission
from torch_afdm.waveform.constellation import exact_points
from torch_afdm.waveform.spectral import phasor, power, rotate
from ..equalizer import mmse_equalize
from ..roles import Demapper, Equalizer
from ..sender import Sender
from ..spread import spread_of
from ..statistics import gain_of, mean_on
from .messages import Belief
from .mmse import demap


class InformedReceiver(Part):
    """The paper's equalizer, which is told what no real receiver knows of each block.

    That is the block's Bussgang gain, its distortion power and its spread of theta. The equalizer
    ignores the amplifier, and the gain is divided out after it. It is differentiable, and takes
    blocks of any batch shape.

    Args:
        equalizer: Called as :func:`mmse_equalize` is.
        demapper: Called as ``demapper(symbols, noise_var)``. By default the LLRs allow for theta.
    """

    informed = True  # It has the link fill in ``sender.transmission``.

    def __init__(
        self, equalizer: Equalizer = mmse_equalize, demapper: Demapper | None = None
    ) -> None:
        super().__init__()
        self.equalizer, self.demapper = equalizer, demapper

    def forward(self, received: Tensor, taps: Tensor, noise_var: Tensor, sender: Sender) -> Tensor:
        """Return the LLRs; the arguments are those of any :class:`Receiver`."""
        data, sent = sender.frame.extract, _transmission(sender)
        found, distortion, noiseless = estimate(
            self.equalizer, received, taps, noise_var, sender, sender.frame.pilots
        )
        symbols, variance = data(found.mean), data(found.variance.expand(found.mean.shape))
        if self.demapper is not None:
            return self.demapper(symbols, variance + distortion)
        if (theta := sender.unknown_rotations(sent)) is None:
            return sender.constellation.llr(symbols, variance + distortion)
        points = cast(exact_points(sender.constellation), symbols)
        spread = spread_of(data(sent.symbols), data(theta), data(noiseless), points)
        return demap(Belief(symbols, variance), points, spread)


def estimate(
    equalizer: Equalizer,
    received: Tensor,
    taps: Tensor,
    noise_var: Tensor,
    sender: Sender,
    pilots: Tensor | None = None,
) -> tuple[Belief, Tensor, Tensor]:
    """Return the estimates of the data, the distortion's power and the noiseless symbols."""
    sent, modulator = _transmission(sender), sender.modulator
    restores = sent.chain.transmitter.restore_symbols is not None
    # What a transmitter does beyond rotating is distortion too, unless it undoes that itself.
    wanted = modulator.demodulate(sent.clean) if restores else rotate(sent.symbols, sent.rotations)
    y = modulator.demodulate(sent.samples)
    gain = gain_of(wanted, y)
    known = None if pilots is None or sender.frame.is_all_data else cast(pilots, wanted)
    if known is not None:
        received = received - faded(modulator, gain * modulator(known), taps)
    symbols, variance = equalizer(modulator, received, taps, noise_var)
    if sender.side_information is not None:
        symbols = symbols * phasor(-sender.side_information)
    found, noiseless = Belief(symbols / gain, variance / power(gain)), y / gain
    distortion = mean_on(~sender.frame.reserved, power(noiseless - wanted))
    if not restores:
        return found, distortion, noiseless
    whole = found.mean if known is None else found.mean + known
    found, none = Belief(*sender.restored(whole, found.variance + distortion)), 0 * distortion
    return found, none, sender.restored(noiseless, none)[0]


def _transmission(sender: Sender) -> Transmission:
    if sender.transmission is None:
        raise ValueError(
            "the informed receiver must be told what was sent, so it works only in a Link's "
            "forward: for received samples alone, use MMSEReceiver"
        )
    return sender.transmission
