"""What a receiver knows of the sending side."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_afdm.numerics.devices import cast, to_device
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.roles import Amplifier, Modulator, Transmitter
from torch_afdm.sending.adapter import Adapter
from torch_afdm.sending.chain import Chain, Transmission
from torch_afdm.sending.trains import whole_trains
from torch_afdm.waveform.constellation import Constellation, exact_points
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.spectral import phasor, rotate
from .spread import Spread
from .statistics import Additions, Averages, Statistics, StatisticsCache, TrialBlocks

# Symbols from which a receiver learns how the transmitter behaves on average.
_TRIAL_SYMBOLS = 2**14


class _Call(NamedTuple):
    """What is found once for a call of a link, during which its parts cannot change."""

    chain: Chain
    averages: dict[tuple, Averages]


@dataclass(frozen=True)
class Sender:
    """A link's sending chain, as a :class:`Receiver` knows it, and what came with some blocks.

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
    # With settings per block, whose each block has: [blocks, 1].
    _slots: Tensor | None = field(default=None, repr=False, compare=False)
    _cache: StatisticsCache = field(default_factory=StatisticsCache, repr=False, compare=False)
    # A copy by ``dataclasses.replace`` may have other parts, so it starts without this.
    _call: _Call | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def chain(self) -> Chain:
        """The frame, the transmitter and the amplifier."""
        if self._call is not None:
            return self._call.chain
        adapter = Adapter.of(self.transmitter, self.modulator)
        return Chain(adapter, self.frame, self.pa, self.oversampling)

    def send(self, x: Tensor) -> Transmission:
        """Send whole blocks of symbols ``[..., blocks, n]`` as the blocks of this sender were.

        The result has, each in that shape, their ``perturbation`` or None, the ``clean`` blocks
        before the amplifier, and the ``samples`` behind it.
        """
        return self.chain.send(x, self.side_information, self._slots)

    def samples(self, x: Tensor) -> Tensor:
        """Return the samples of :meth:`send` alone, which can take less time."""
        return self.chain.samples(x, self.side_information, self._slots)

    def unknown_rotations(self, sent: Transmission) -> Tensor | None:
        """Return the rotations of some blocks in radians, if there are any that were not told."""
        return sent.rotations if self.side_information is None else None

    def modulate(self, x: Tensor) -> Tensor:
        """Apply the modulator to symbols ``[..., n]``, with any side information."""
        return self.modulator(rotate(x, self.side_information))

    def demodulate(self, s: Tensor) -> Tensor:
        """Undo :meth:`modulate`."""
        y = self.modulator.demodulate(s)
        theta = self.side_information
        return y if theta is None else y * phasor(-theta)

    def restored(self, symbols: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """Pass estimates and their variances, ``[..., n]``, through the transmitter's own stage.

        They are those of :meth:`demodulate`. Without such a stage they stay as they are.
        """
        if (restore := self.chain.transmitter.restore_symbols) is None:
            return symbols, noise_var
        theta = self.side_information
        symbols, noise_var = restore(rotate(symbols, theta), noise_var.expand(symbols.shape))
        return rotate(symbols, None if theta is None else -theta), noise_var

    def select(self, blocks: Tensor | slice) -> "Sender":
        """Return the sender of some of the blocks."""
        return _rearranged(self, lambda values: values[blocks])

    def trial_blocks(self, like: Tensor) -> Tensor:
        """Return random blocks, always the same. With settings per block, whole batches."""
        return self._random_blocks(like, like.shape[:-1] if self.chain.block_settings else ())

    def statistics(self, like: Tensor) -> Statistics:
        """Return the Bussgang gain and the spread over trial blocks, in the dtype of ``like``.

        With settings per block, each of the blocks ``like`` has its own, and the gain is
        ``[..., 1]``.
        """
        return self.averages(like).statistics

    def averages(self, like: Tensor) -> Averages:
        """Return the :meth:`statistics`, and what the transmitter adds on purpose.

        :meta private:
        """
        if self.pa is None and self.transmitter is None:
            zero = like.real.new_zeros(1)
            statistics = Statistics(like.new_ones(()), Spread(zero, zero))
            return Averages(statistics, Additions(zero, like.new_ones(1), zero))
        found = {} if self._call is None else self._call.averages
        key = like.dtype, like.device, torch.is_grad_enabled()
        if key not in found:
            x = self._random_blocks(like, ())
            points = cast(exact_points(self.constellation), like)
            trial = TrialBlocks.of(self.chain, x, points, self.side_information is not None)
            found[key] = self._cache.averages(trial)
        if (settings := self.chain.block_settings) is None:
            return found[key]
        slots = settings.slots(like.shape[:-1]) if self._slots is None else self._slots
        return found[key].select(to_device(settings.groups, like)[to_device(slots[..., 0], like)])

    def _random_blocks(self, like: Tensor, batch: tuple[int, ...]) -> Tensor:
        count = max(4, _TRIAL_SYMBOLS // (self.frame.count * math.prod(batch)))
        if not batch:
            count = whole_trains(count, self.chain.train_blocks)
        data = self.constellation.sample(count, *batch, self.frame.count, generator=stream("trial"))
        return self.frame.fill(cast(data, like))


def for_one_call(sender: Sender, received: Tensor, cache: StatisticsCache, flat: bool) -> Sender:
    """Return the sender that a link gives its receiver for the blocks ``[..., n]``.

    With ``flat``, all that it holds per block gets a single axis for the blocks.
    """
    batch, chain = received.shape[:-1], sender.chain
    settings = chain.block_settings
    slots = None if settings is None else to_device(settings.slots(batch), received)
    sender = replace(sender, _slots=slots, _cache=cache)
    if flat:
        sender = _rearranged(
            sender, lambda values: values.expand(*batch, -1).reshape(batch.numel(), -1)
        )
    vars(sender)["_call"] = _Call(chain, {})
    return sender


def _rearranged(sender: Sender, change: Callable[[Tensor], Tensor]) -> Sender:
    """Return the sender with a change of shape to all that it holds per block."""
    theta, sent, slots = sender.side_information, sender.transmission, sender._slots
    changed = replace(
        sender,
        side_information=None if theta is None else change(theta),
        transmission=None if sent is None else sent.rearranged(change),
        _slots=None if slots is None else change(slots),
    )
    vars(changed)["_call"] = sender._call
    return changed
