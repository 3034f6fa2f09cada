"""What a sweep's file records of the designers and the other stages, to know them again."""

import hashlib
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_afdm.evaluation.designers import Layer
from torch_afdm.link.amplifier import Amplifier, amplify
from torch_afdm.link.channel import as_taps
from torch_afdm.link.link import ChannelModel, Estimator, Link
from torch_afdm.link.receivers.messages import Receiver
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame

_PROBE_SYMBOLS = 2**14


class Stage(NamedTuple):
    """A part of a sweep that may be a user's own code."""

    setting: str  # where the sweep's settings describe it
    name: str | None  # a designer's, within that setting
    part: Any
    description: str
    answer: Callable[[torch.Generator], Tensor]  # to an input drawn from the generator

    @property
    def key(self) -> str:
        """Its name among the probes."""
        return self.setting if self.name is None else f"{self.setting}.{self.name}"


def transmitter_stages(
    layers: Mapping[str, nn.Module],
    afdm: AFDM,
    constellation: Constellation,
    device: torch.device,
) -> list[Stage]:
    """Return the designers and the constellation."""

    def designer(name: str, layer: Any) -> Stage:
        plain = isinstance(layer, Layer) and layer.afdm is afdm

        def answer(generator: torch.Generator) -> Tensor:
            x = constellation.sample(_blocks(afdm), afdm.n, generator=generator).to(device)
            return layer.design(x) + 1j * bool(layer.side_information_bits) if plain else layer(x)

        part = layer.designer if plain else layer
        return Stage("designers", name, part, identify(part), answer)

    described = f"{constellation.name}: {identify(constellation)}"
    return [
        *(designer(name, layer) for name, layer in layers.items()),
        Stage("constellation", None, constellation, described, lambda _: constellation.points),
    ]


def link_stages(
    afdm: AFDM,
    pa: Amplifier | None,
    oversampling: int,
    channel: ChannelModel | None,
    device: torch.device,
) -> list[Stage]:
    """Return the amplifier and the channel."""
    blocks = _blocks(afdm)

    def amplified(generator: torch.Generator) -> Tensor:
        noise = torch.randn(blocks, afdm.n, dtype=torch.complex64, generator=generator)
        signal = (noise * torch.logspace(-0.5, 0.3, blocks).unsqueeze(-1)).to(device)
        return signal if pa is None else amplify(pa, signal, oversampling)

    def taps(generator: torch.Generator) -> Tensor:
        return torch.ones(1) if channel is None else as_taps(channel((blocks,), generator), afdm.n)

    described = f"{pa!r}: {identify(pa)}" if isinstance(pa, nn.Module) else identify(pa)
    return [
        Stage("pa", None, pa, described, amplified),
        Stage("channel", None, channel, identify(channel), taps),
    ]


def frame_stages(frame: Frame | None) -> list[Stage]:
    """Return the frame, if there is one."""
    if frame is None:
        return []
    return [Stage("frame", None, frame, repr(frame), lambda _: frame.pilots + math.pi * frame.data)]


def receiver_stages(
    afdm: AFDM,
    receivers: Mapping[str, Receiver],
    frame: Frame | None,
    estimator: Estimator | None,
    link: Callable[..., Link],
    device: torch.device,
) -> list[Stage]:
    """Return those of the receivers, the frame and the estimator that there are.

    ``link`` makes a link from its transmitter and further arguments.
    """

    def stage(setting: str, name: str | None, part: Any, **receiving: Any) -> Stage:
        def answer(generator: torch.Generator) -> Tensor:
            built = link(afdm, frame=frame, **receiving)
            width = built.sender.frame.count * built.constellation.bits_per_symbol
            bits = torch.randint(2, (max(2, _blocks(afdm) // 16), width), generator=generator)
            return built(bits.to(device), 12.0, generator).tanh()

        return Stage(setting, name, part, identify(part), answer)

    stages = [stage("receivers", name, one, receiver=one) for name, one in receivers.items()]
    stages += frame_stages(frame)
    if estimator is not None:
        stages.append(stage("estimator", None, estimator, estimator=estimator))
    return stages


def identify(part: Any) -> str:
    """Return a description that changes when a module's plain settings or weights do.

    Files of version 1 hold nothing else, so it must stay as it is.
    """
    if not isinstance(part, nn.Module):
        return getattr(part, "__qualname__", None) or without_addresses(repr(part))
    digest = hashlib.sha256(repr(part).encode())
    attributes = [
        value
        for module in part.modules()
        for name, value in vars(module).items()
        if not name.startswith("_") and name != "training"
    ]
    for value in (*attributes, *part.state_dict().values()):
        if isinstance(value, Tensor) and not value.is_meta:
            digest.update(repr(value.cpu().tolist()).encode())
        elif isinstance(value, int | float | str):
            digest.update(repr(value).encode())
    return f"{type(part).__name__} {digest.hexdigest()[:16]}"


def without_addresses(description: str) -> str:
    """Drop what differs between two processes in the description of one object."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", description)


def _blocks(afdm: AFDM) -> int:
    return max(4, _PROBE_SYMBOLS // afdm.n)
