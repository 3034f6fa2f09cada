"""Who takes part in a sweep, and the settings that say so in its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch

from torch_afdm.link.link import Link
from torch_afdm.link.sender import Sender
from torch_afdm.parts.base import settings_of
from torch_afdm.parts.fingerprints import describe
from torch_afdm.parts.roles import Modulator
from torch_afdm.sending.band_powers import band_powers
from torch_afdm.sending.limits import evm_and_aclr
from torch_afdm.sending.trains import train_blocks_of
from . import components
from .blocks import random_blocks
from .components import Component, Place


class Curve(NamedTuple):
    """The names that a sweep's points carry."""

    designer: str
    receiver: str | None = None


@dataclass
class Lineup:
    """The senders of a sweep, any links that they are part of, and its components.

    Attributes:
        senders: By the names of their designers.
        components: All parts that the results depend on.
        device: Where the sweep computes.
        afdm: The modulator of the designers, if the sweep has one for all.
        links: By their curves; none for a radar.
        plain_settings: Those that belong to no component.
    """

    senders: Mapping[str, Sender]
    components: list[Component]
    device: torch.device
    afdm: Modulator | None = None
    links: Mapping[Curve, Link] = field(default_factory=dict)
    plain_settings: dict[str, object] = field(default_factory=dict)

    @classmethod
    def of_designers(
        cls, afdm: Modulator, senders: Mapping[str, Sender], device: torch.device
    ) -> Self:
        """Begin with senders that differ only in their transmitters."""
        parts = [
            components.of_transmitter(name, sender, afdm, device)
            for name, sender in senders.items()
        ]
        constellation = next(iter(senders.values())).constellation
        parts.append(components.of_constellation(("constellation",), constellation))
        return cls(senders, parts, device, afdm)

    @classmethod
    def of_links(cls, links: Mapping[str, Link], device: torch.device) -> Self:
        """Return that of any links. Each has its own components."""
        senders = {name: link.sender for name, link in links.items()}
        parts, plain = [], {}
        for name, link in links.items():
            sender, place = senders[name], ("links", name)
            parts += [
                components.of_transmitter(name, sender, None, device),
                components.of_constellation((*place, "constellation"), link.constellation),
                components.of_frame((*place, "frame"), sender.frame),
                components.of_amplifier((*place, "pa"), sender, device),
                components.of_channel((*place, "channel"), link.channel, link.afdm.n),
                components.of_receiving((*place, "receiver"), link.receiver, [link], device),
            ]
            # The receiver's response covers these three too.
            inner = settings_of(link, "estimator", "equalizer", "demapper")
            plain[name] = {key: describe(part) for key, part in inner.items()}
            plain[name] |= settings_of(link, "prefix", "oversampling")
        curves = {Curve(name): link for name, link in links.items()}
        return cls(senders, parts, device, links=curves, plain_settings={"links": plain})

    @property
    def curves(self) -> list[Curve]:
        """In the order of the results."""
        return list(self.links or map(Curve, self.senders))

    @property
    def train_blocks(self) -> int | None:
        """The fewest blocks that make whole trains for all senders, if any designs trains."""
        return train_blocks_of(*(sender.transmitter for sender in self.senders.values()))

    def settings(self) -> dict[str, object]:
        """Return them as a file holds them. Its default name is a digest of them, in this order."""
        settings: dict = {"designers": {}}
        if self.afdm is not None:
            settings["afdm"] = repr(self.afdm)
        described = [(component.place, component.description()) for component in self.components]
        for (*groups, name), value in [*described, *flattened(self.plain_settings).items()]:
            group = settings
            for key in groups:
                group = group.setdefault(key, {})
            group[name] = value
        return settings

    def amplifier_table(self, blocks: int, seed: int) -> dict[str, dict] | None:
        """Return the EVM and the ACLR of each sender whose amplifier runs oversampled."""
        table = {}
        with torch.random.fork_rng([]):  # A designer that draws at random must not notice this.
            for name, sender in self.senders.items():
                if sender.pa is None or sender.oversampling == 1:
                    continue
                chain, sums = replace(sender.chain, pa=None), None
                draws = sender.constellation, sender.frame, blocks, seed, self.train_blocks
                for x in random_blocks(*draws):
                    sent = chain.send(x.to(self.device))
                    sums = band_powers(sender.pa, sent, sender.oversampling).added_to(sums)
                table[name] = evm_and_aclr(sums)
        return table or None


def flattened(settings: Mapping[str, object], place: Place = ()) -> dict[Place, object]:
    """Return a sweep's settings by their places. Only those of named parts are taken apart."""
    flat: dict[Place, object] = {}
    for name, value in settings.items():
        here = (*place, name)
        if isinstance(value, dict) and here[0] in ("designers", "receivers", "links"):
            flat |= flattened(value, here)
        else:
            flat[here] = value
    return flat
