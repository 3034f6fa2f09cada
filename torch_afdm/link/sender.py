"""The sending side of a link, which is also all that a receiver knows of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

import torch_afdm.upgrades as upgrades
from torch_afdm.devices import cast
from torch_afdm.roles import Amplifier, Modulator, Transmitter
from torch_afdm.seeds import stream
from torch_afdm.waveform.constellation import Constellation, exact_points
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.spectral import phasor, power, rotate
from torch_afdm.waveform.transmitter import Adapter
from .amplifier import amplify_in_band, bussgang_gain
from .spread import Spread, spread_of

# Symbols from which a receiver learns how the transmitter behaves on average.
_TRIAL_SYMBOLS = 2**14


class Transmission(NamedTuple):
    """What was really sent, each ``[..., n]``. Only the informed receiver is given it."""

    symbols: Tensor
    theta: Tensor | None
    samples: Tensor  # behind the amplifier


def gain_of(wanted: Tensor, y: Tensor) -> Tensor:
    """Return the Bussgang gain ``[..., 1]`` to divide y ``[..., m]`` by: 1 if no signal is left."""
    gain = bussgang_gain(wanted, y).unsqueeze(-1)
    return torch.where(power(gain) > 1e-20, gain, 1.0)


@upgrades.with_old_names
@dataclass(frozen=True)
class Sender:
    """A transmitter and its amplifier, as a :class:`Receiver` knows them.

    Attributes:
        modulator: Undoes the transmitter.
        transmitter: Makes the blocks; None if the modulator alone does.
        constellation: Of the data.
        frame: Where the data and the pilots lie.
        pa: The amplifier; None is linear.
        oversampling: The amplifier's rate over the sample rate.
        side_information: The rotations in radians, ``[blocks, n]``, if the designer sends them.
        transmission: The blocks themselves, for :class:`InformedReceiver` alone; else None.
    """

    modulator: Modulator
    transmitter: Transmitter | None
    constellation: Constellation
    frame: Frame
    pa: Amplifier | None
    oversampling: int
    side_information: Tensor | None = None
    transmission: Transmission | None = None

    def shape(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the blocks ``[..., n]`` before the amplifier, and any rotations still unknown.

        Offsets are none: to a receiver they are a part of the distortion.
        """
        if self.transmitter is None:
            return self.modulate(x), None
        s, theta = self._adapter.send(x, self.frame, self.side_information)
        rotates = theta is not None and not theta.is_complex()
        return s, theta if rotates and self.side_information is None else None

    def amplified(self, clean: Tensor) -> Tensor:
        """Return what the amplifier makes of blocks ``[..., n]``, in their band."""
        return amplify_in_band(self.pa, clean, self.oversampling)

    def replay(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the samples that whole blocks of symbols ``[..., n]`` are sent as, and theta.

        That is None for a transmitter that does not rotate, such as one with offsets.
        """
        clean, theta = self.shape(x)
        return self.amplified(clean), theta

    def modulate(self, x: Tensor) -> Tensor:
        """Apply the modulator to symbols ``[..., n]``, with any side information."""
        return self.modulator(rotate(x, self.side_information))

    def demodulate(self, s: Tensor) -> Tensor:
        """Undo :meth:`modulate`."""
        y, theta = self.modulator.demodulate(s), self.side_information
        return y if theta is None else y * phasor(-theta)

    def select(self, blocks: Tensor | slice) -> "Sender":
        """Return the sender of some of the blocks."""
        return rearranged(self, lambda values: values[blocks])

    def trial_blocks(self, like: Tensor) -> Tensor:
        """Return random blocks, always the same. A problem with settings per block gets its own."""
        batch = like.shape[:-1] if self._adapter.per_block else ()
        count = max(4, _TRIAL_SYMBOLS // (self.frame.count * torch.Size(batch).numel()))
        data = self.constellation.sample(count, *batch, self.frame.count, generator=stream("trial"))
        return self.frame.fill(cast(data, like))

    def statistics(self, like: Tensor) -> tuple[Tensor, Spread]:
        """Return the Bussgang gain and the spread over trial blocks, in the dtype of ``like``."""
        if self.pa is None and self.transmitter is None:
            return like.new_ones(()), Spread(like.real.new_zeros(1), like.real.new_zeros(1))
        x = self.trial_blocks(like)
        sent, theta = replace(self, side_information=None).replay(x)
        y, rotated = self.modulator.demodulate(sent), rotate(x, theta)
        gain = gain_of(rotated.flatten(), y.flatten())[0]
        if self.side_information is not None:
            x, theta = rotated, None
        x, y = (self.frame.extract(v).flatten() for v in (x, y / gain))
        theta = None if theta is None else self.frame.extract(theta).flatten()
        return gain, spread_of(x, theta, y, cast(exact_points(self.constellation), x))

    @property
    def _adapter(self) -> Adapter:
        return Adapter.of(self.transmitter, self.modulator)


def rearranged(sender: Sender, change: Callable[[Tensor], Tensor]) -> Sender:
    """Return the sender with a change of shape to all that it holds per block."""

    def apply(values: Tensor | None) -> Tensor | None:
        return None if values is None else change(values)

    if sent := sender.transmission:
        sent = Transmission(change(sent.symbols), apply(sent.theta), change(sent.samples))
    return replace(sender, side_information=apply(sender.side_information), transmission=sent)
