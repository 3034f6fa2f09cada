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
        sums = torch.linalg.vecdot(wanted, y), _energy(wanted), _energy(y)
        return cls(*(values.cpu() for values in sums))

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
    # Results that are made between the temporaries would keep their memory from being used again.
    inputs, outputs = fft(sent.clean).split(size), torch.empty_like(sent.clean).split(size)
    energies = []
    for some, output in zip(sent.clean.split(size), outputs, strict=True):
        spectrum = fft(amplify(pa, some, rate, plan.roll_off))
        output.copy_(in_band(spectrum, plan.n, plan.roll_off) * rate**-0.5)
        energies.append(plan.powers(spectrum).cpu() / rate)
        if rate < plan.least_rate:
            energies[-1][1:] = math.nan
    response, fitted = fitted_response(inputs, outputs)
    chunks = zip(inputs, outputs, sent.expected.split(size), energies, strict=True)
    parts, inverse = [], 1 / response
    for clean, output, x, (own, below, above) in chunks:
        error = (output * inverse - clean) * (1 - fitted) ** -0.5  # with what the fit took of it
        y = received = modulator.demodulate(ifft(output))
        equalized = modulator.demodulate(ifft(clean + error))
        if restore := sent.chain.transmitter.restore_symbols:
            gain = bussgang_gain(clean.flatten(), output.flatten())
            noiseless = torch.zeros_like(y.real)
            received, equalized = restore(y / gain, noiseless)[0], restore(equalized, noiseless)[0]
        whole = GainFit.of(x, y)
        is_whole = sent.chain.frame.is_all_data and received is y
        parts.append(
            BandPowers(
                samples=torch.full_like(below, modulator.n),
                own=own,
                below=below,
                above=above,
                whole=whole,
                data=whole if is_whole else GainFit.of(data(x), data(received)),
                equalized=GainFit.of(data(x), data(equalized)),
            )
        )
    return BandPowers.joined(parts)


def _energy(blocks: Tensor) -> Tensor:
    return torch.view_as_real(blocks.resolve_conj()).flatten(-2).square().sum(-1)
