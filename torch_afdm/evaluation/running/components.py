"""What a sweep's file records of each of its parts, to know it again: a text, and a response."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from torch_afdm.amplifiers.output import amplify
from torch_afdm.channels.propagation import as_taps
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.link.link import Link
from torch_afdm.link.roles import Channel
from torch_afdm.link.sender import Sender
from torch_afdm.parts.fingerprints import describe
from torch_afdm.parts.roles import Modulator
from torch_afdm.sending.chain import Chain
from torch_afdm.sending.trains import whole_trains
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import oversample
from .transmitters import as_given

_PROBE_SYMBOLS = 2**14
# The lower one shows how a receiver weighs the noise, and the higher how it treats the rest.
_PROBE_SNRS_DB = 5.0, 25.0

Place = tuple[str, ...]  # among a sweep's settings, as ("pa",) or ("designers", "solver")


class Component(NamedTuple):
    """A part of a sweep that may be a user's own code."""

    place: Place
    part: object
    respond: Callable[[Generator], Tensor]  # to an input that it draws from the generator
    label: str = ""  # what its description starts with

    @property
    def key(self) -> str:
        """Its place, with dots between the names."""
        return ".".join(self.place)

    def description(self) -> str:
        """Return the text for the settings."""
        return self.label + describe(self.part)


def probe_blocks(n: int) -> int:
    """Return how many blocks of n a part is probed with."""
    return max(4, _PROBE_SYMBOLS // n)


def probe_symbols(sender: Sender, generator: Generator, device: torch.device) -> Tensor:
    """Return the symbols that a transmitter is probed with. They fill all but reserved places."""
    n = sender.frame.n
    x = sender.constellation.sample(*batch_shape(sender, probe_blocks(n)), n, generator=generator)
    region = sender.chain.transmitter.region
    return (x if region is None else region.clear(x)).to(device)


def of_transmitter(
    name: str, sender: Sender, afdm: Modulator | None, device: torch.device
) -> Component:
    """Return a transmitter. A plain layer on the sweep's own ``afdm`` stands for its designer."""
    transmitter = sender.chain.transmitter
    part = as_given(transmitter)
    plain = type(part) is PerturbedAFDM and transmitter.modulator is afdm

    def respond(generator: Generator) -> Tensor:
        """Return theta where that says all, since a small change shows better in it."""
        x = probe_symbols(sender, generator, device)
        sent = Chain(transmitter, check_frame(None, sender.frame.n)).send(x)
        if roll_off := roll_off_of(transmitter.modulator):
            return oversample(sent.clean, 2, roll_off)
        if not (plain and sent.only_perturbs()):
            return sent.clean
        return sent.perturbation_or_zeros + (1j if transmitter.side_information_bits else 0j)

    return Component(("designers", name), transmitter.designer if plain else part, respond)


def of_constellation(place: Place, constellation: Constellation) -> Component:
    """Return a constellation, which is known by its points."""
    return Component(
        place, constellation, lambda _: constellation.points, f"{constellation.name}: "
    )


def of_frame(place: Place, frame: Frame) -> Component:
    """Return a frame, which is known by the use of each subcarrier."""
    return Component(
        place, frame, lambda _: frame.pilots + math.pi * frame.data - frame.reserved.double()
    )


def of_amplifier(place: Place, sender: Sender, device: torch.device) -> Component:
    """Return a sender's amplifier, which is known by its output for weak and strong noise."""
    pa, n = sender.pa, sender.frame.n

    def respond(generator: Generator) -> Tensor:
        noise = torch.randn(probe_blocks(n), n, dtype=torch.complex64, generator=generator)
        s = (noise * torch.logspace(-0.5, 0.3, len(noise)).unsqueeze(-1)).to(device)
        return (
            s if pa is None else amplify(pa, s, sender.oversampling, roll_off_of(sender.modulator))
        )

    return Component(place, pa, respond, f"{pa!r}: " if isinstance(pa, nn.Module) else "")


def of_channel(place: Place, channel: Channel | None, n: int) -> Component:
    """Return a channel, which is known by the taps that it draws."""

    def respond(generator: Generator) -> Tensor:
        if channel is None:
            return torch.ones(1)
        return as_taps(channel((probe_blocks(n),), generator), n, 0.0)

    return Component(place, channel, respond)


def of_receiving(
    place: Place, part: object, links: Sequence[Link], device: torch.device
) -> Component:
    """Return a receiver or an estimator, which is known by the LLRs of the links that have it."""

    def respond(generator: Generator) -> Tensor:
        llrs = []
        for link, snr_db in itertools.product(links, _PROBE_SNRS_DB):
            sender = link.sender
            batch = batch_shape(sender, max(1, probe_blocks(sender.frame.n) // 32))
            bits = torch.randint(2, (*batch, bits_per_block(link)), generator=generator)
            llrs.append(link(bits.to(device), snr_db, generator).flatten().double().asinh())
        return torch.cat(llrs)

    return Component(place, part, respond)


def bits_per_block(link: Link) -> int:
    """Return how many bits one block of a link carries."""
    return link.sender.frame.count * link.constellation.bits_per_symbol


def batch_shape(sender: Sender, blocks: int) -> tuple[int, ...]:
    """Return the shape of so many blocks. Settings per block allow only their own."""
    chain = sender.chain
    if (settings := chain.block_settings) is None:
        return (whole_trains(blocks, chain.train_blocks),)
    return tuple(torch.broadcast_shapes(settings.shape, (chain.train_blocks or 1,)))
