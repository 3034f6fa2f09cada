"""The power that an amplifier gives sent blocks in their band and beside it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torch_afdm.amplifiers.measures import bussgang_gain
from torch_afdm.amplifiers.output import amplify
from torch_afdm.amplifiers.response import fitted_response
from torch_afdm.numerics.devices import chunk_size
from torch_afdm.parts.roles import Amplifier
from torch_afdm.waveform.channel_plan import ChannelPlan
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import fft, ifft, in_band, power
from .chain import Transmission

_CACHED_SAMPLES = 2**15


class GainFit(NamedTuple):
    """The sums that give the least-squares gain from wanted symbols to received ones."""

    overlap: Tensor  # complex
    wanted: Tensor  # their energy
    received: Tensor

    @classmethod
    def of(cls, wanted: Tensor, y: Tensor) -> Self:
        """Return the sums for each of the blocks ``[blocks, symbols]``, on the CPU."""
        wanted, y = wanted.to(torch.complex128), y.to(torch.complex128)
        products = wanted.conj() * y, power(wanted), power(y)
        return cls(*(product.sum(-1).cpu() for product in products))

    @property
    def useful(self) -> Tensor:
        """The received energy that the gain explains."""
        return power(self.overlap) / self.wanted

    @property
    def evm(self) -> Tensor:
        """The RMS of the rest, over that of the useful part."""
        return (self.received / self.useful - 1).clamp(min=1e-14).sqrt()


class BandPowers(NamedTuple):
    """What an amplifier makes of each of some blocks, as sums that can be added up."""

    samples: Tensor  # how many
    own: Tensor  # the energy in their channel
    below: Tensor  # and in that adjacent one; NaN if the rate does not show it
    above: Tensor
    whole: GainFit  # of all subcarriers
    data: GainFit
    equalized: GainFit  # of the data, behind an equalizer

    def reduced(self, reduce: Callable[[Tensor], Tensor]) -> "BandPowers":
        """Return the sums after a linear function of their last axis, the blocks."""
        return tree_map(reduce, self)

    @staticmethod
    def joined(parts: Sequence["BandPowers"]) -> "BandPowers":
        """Return those of several runs of blocks as one."""
        return tree_map(lambda *fields: torch.cat(fields), *parts)

    def added_to(self, earlier: "BandPowers | None") -> "BandPowers":
        """Return the sums over these blocks and any earlier ones, as those of a single block."""
        both = self if earlier is None else BandPowers.joined([earlier, self])
        return both.reduced(lambda values: values.sum(-1, keepdim=True))


def band_powers(
    pa: Amplifier, sent: Transmission, rate: int, occupancy: float | None = None
) -> BandPowers:
    """Amplify the clean blocks ``[blocks, n]`` of a transmission at a rate, and measure each.

    The equalizer undoes the amplifier's response to all these blocks, and nothing that was done
    before the amplifier. The data then passes the transmitter's own stage of the receiver, if any.
    """
    modulator, data = sent.chain.modulator, sent.chain.frame.extract
    size = chunk_size(sent.clean.device, modulator.n, _CACHED_SAMPLES)
    plan = ChannelPlan.of(modulator.n, rate, roll_off_of(modulator), occupancy)
    outputs, energies = [], []
    for some in sent.clean.split(size):
        spectrum = fft(amplify(pa, some, rate, plan.roll_off)) / math.sqrt(rate)
        outputs.append(in_band(spectrum, plan.n, plan.roll_off))
        energies.append(plan.powers(spectrum).cpu())
        if rate < plan.least_rate:
            energies[-1][1:] = math.nan
    inputs = fft(sent.clean)
    response, fitted = fitted_response(inputs, torch.cat(outputs))
    chunks = zip(inputs.split(size), outputs, sent.expected.split(size), energies, strict=True)
    parts = []
    for clean, output, x, (own, below, above) in chunks:
        error = (output / response - clean) / math.sqrt(1 - fitted)  # with what the fit took of it
        y = received = modulator.demodulate(ifft(output))
        equalized = modulator.demodulate(ifft(clean + error))
        if restore := sent.chain.transmitter.restore_symbols:
            gain = bussgang_gain(clean.flatten(), output.flatten())
            noiseless = torch.zeros_like(y.real)
            received, equalized = restore(y / gain, noiseless)[0], restore(equalized, noiseless)[0]
        parts.append(
            BandPowers(
                samples=torch.full_like(below, modulator.n),
                own=own,
                below=below,
                above=above,
                whole=GainFit.of(x, y),
                data=GainFit.of(data(x), data(received)),
                equalized=GainFit.of(data(x), data(equalized)),
            )
        )
    return BandPowers.joined(parts)
