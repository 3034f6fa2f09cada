"""What a sweep's file records of the designers and the other stages, to know them again."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.fingerprints import describe
from torch_afdm.link.amplifier import amplify
from torch_afdm.link.channel import as_taps
from torch_afdm.link.limits import Blocks, band_powers, evm_and_aclr
from torch_afdm.link.link import Link
from torch_afdm.link.roles import Channel
from torch_afdm.link.sender import Sender
from torch_afdm.roles import Amplifier
from torch_afdm.waveform.afdm import AFDM, is_ofdm
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.transmitter import Adapter
from .blocks import random_blocks
from .transmitters import as_given, only_perturbs

_PROBE_SYMBOLS = 2**14


class Stage(NamedTuple):
    """A part of a sweep that may be a user's own code."""

    key: str  # its place among the settings, as "pa" or "designers.solver"
    part: object
    answer: Callable[[torch.Generator], Tensor]  # to an input drawn from the generator
    label: str = ""  # what its description starts with

    def description(self, without: Collection[str] = ()) -> str:
        """Return the text for the settings, leaving out some attributes."""
        return self.label + describe(self.part, without)


class Stages(list[Stage]):
    """The stages of a sweep, each with the input that probes it. It starts with the designers."""

    def __init__(
        self,
        afdm: AFDM,
        transmitters: Mapping[str, Adapter],
        constellation: Constellation,
        device: torch.device,
    ) -> None:
        self.afdm, self.transmitters, self.constellation = afdm, transmitters, constellation
        self.device, self.blocks = device, max(4, _PROBE_SYMBOLS // afdm.n)
        self.pa: Amplifier | None = None
        self.crowded = False  # whether a radar's targets lie close together
        self.frame, self.oversampling = check_frame(None, afdm.n), 1
        for name, transmitter in transmitters.items():
            part = as_given(transmitter)
            plain = type(part) is PerturbedAFDM and transmitter.modulator is afdm
            answer = functools.partial(self._sent, transmitter, plain)
            self.append(Stage(f"designers.{name}", transmitter.designer if plain else part, answer))
        label = f"{constellation.name}: "
        self.append(Stage("constellation", constellation, lambda _: constellation.points, label))

    def add_amplifier(self, pa: Amplifier | None, oversampling: int) -> None:
        def answer(generator: torch.Generator) -> Tensor:
            s = torch.randn(self.blocks, self.afdm.n, dtype=torch.complex64, generator=generator)
            s = (s * torch.logspace(-0.5, 0.3, self.blocks).unsqueeze(-1)).to(self.device)
            return s if pa is None else amplify(pa, s, oversampling)

        self.pa, self.oversampling = pa, oversampling
        self.append(Stage("pa", pa, answer, f"{pa!r}: " if isinstance(pa, nn.Module) else ""))

    def add_channel(self, channel: Channel | None) -> None:
        def answer(generator: torch.Generator) -> Tensor:
            drawn = None if channel is None else channel((self.blocks,), generator)
            return torch.ones(1) if drawn is None else as_taps(drawn, self.afdm.n)

        self.append(Stage("channel", channel, answer))

    def add_frame(self, frame: Frame | None) -> None:
        if frame is not None:
            self.frame = frame
            self.append(Stage("frame", frame, lambda _: frame.pilots + math.pi * frame.data))

    def add_receiving(self, key: str, part: object, link: Link) -> None:
        """Add a receiver or an estimator, which is known by the LLRs of a link that has it."""

        def answer(generator: torch.Generator) -> Tensor:
            width = link.sender.frame.count * link.constellation.bits_per_symbol
            bits = torch.randint(2, (max(2, self.blocks // 16), width), generator=generator)
            return link(bits.to(self.device), 12.0, generator).tanh()

        self.append(Stage(key, part, answer))

    def amplifier_table(self, blocks: int, seed: int) -> dict[str, dict] | None:
        """Return each transmitter's EVM and ACLR, if the amplifier runs oversampled."""
        if self.pa is None or (rate := self.oversampling) == 1:
            return None
        sums = dict.fromkeys(self.transmitters, torch.zeros(()))
        with torch.random.fork_rng([]):  # A designer that draws at random must not notice this.
            for x in random_blocks(self.constellation, self.frame, blocks, seed):
                for name, transmitter in self.transmitters.items():
                    sent = Blocks.of(transmitter, self.frame, x.to(self.device))
                    sums[name] = sums[name] + band_powers(self.pa, sent, rate).sum(-1)
        return {name: evm_and_aclr(powers, rate) for name, powers in sums.items()}

    def have_own_forward(self) -> bool:
        """Tell whether any transmitter is more than a layer that perturbs and modulates."""
        x = self._symbols(torch.Generator())
        layered = [one for one in self.transmitters.values() if one.layer is not None]
        wrapped = any(as_given(one) is not one.layer for one in layered)
        return wrapped or not all(only_perturbs(one, x, *one.send(x)) for one in layered)

    def have_framed_ofdm(self) -> bool:
        """Tell whether any transmitter is OFDM in a frame that is not all data."""
        framed = self.frame.count < self.frame.n
        return framed and any(is_ofdm(one.modulator) for one in self.transmitters.values())

    def have_unsafe_rotations(self) -> bool:
        """Tell whether any transmitter rotates near the safe angle or beyond, and does not tell."""
        like, parts = self._symbols(torch.Generator())[:1], (self.constellation, self.frame)
        senders = (
            Sender(one.modulator, one.module, *parts, self.pa, self.oversampling)
            for one in self.transmitters.values()
            if not one.side_information_bits
        )
        with torch.random.fork_rng([]):
            return any(sender.statistics(like)[1].is_unsafe for sender in senders)

    def _symbols(self, generator: torch.Generator) -> Tensor:
        x = self.constellation.sample(self.blocks, self.afdm.n, generator=generator)
        return x.to(self.device)

    def _sent(self, transmitter: Adapter, plain: bool, generator: torch.Generator) -> Tensor:
        """Return theta where that says all, since a small change shows better in it."""
        s, theta = transmitter.send(x := self._symbols(generator))
        marker = 1j * bool(transmitter.side_information_bits)
        marked = marker + (0 * x.real if theta is None else theta)
        return marked if plain and only_perturbs(transmitter, x, s, theta) else s
