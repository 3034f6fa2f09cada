"""What a sender does to its symbols on average: measured on trial blocks, and then kept."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.measures import bussgang_gain
from torch_afdm.numerics.bridge import needs_gradient
from torch_afdm.numerics.devices import to_device
from torch_afdm.sending.chain import Chain, Transmission
from torch_afdm.waveform.spectral import power, rotate
from .spread import Spread, spread_of

# With settings per block, all together get this many times the usual trial blocks at most. A sender
# that is learning is measured at each step, and gets fewer. Each block gets at least four.
_MOST_TRIALS, _MOST_TRIALS_IF_LEARNING, _LEAST_BLOCKS = 16, 2, 4
# So many trial blocks are sent again, to see that the sender is as it was.
_CHECKED_BLOCKS = 4
# Of the rounding unit, the multiple by which their samples may differ.
_ROUNDING = 64


class Statistics(NamedTuple):
    """The Bussgang gain, and the spread. With settings per block, each has a row for each."""

    gain: Tensor  # a scalar, or [blocks, 1]
    spread: Spread

    def select(self, rows: Tensor | slice) -> "Statistics":
        """Return some of the rows. Those that all blocks share stay as they are."""
        if self.gain.ndim == 0:
            return self
        return Statistics(self.gain[rows], Spread(*(field[rows] for field in self.spread)))


class Additions(NamedTuple):
    """What a transmitter adds on purpose, and a receiver need not take for noise.

    Each is ``[1]``, or ``[blocks, 1]`` with settings per block.
    """

    reserved_power: Tensor  # on those subcarriers, beyond the distortion, over the gain's power
    own_gain: Tensor  # the transmitter's factor in the Bussgang gain
    amplifier_distortion: Tensor  # the power of the amplifier's alone, over that of its gain

    def select(self, rows: Tensor | slice) -> "Additions":
        """Return some of the rows. Those that all blocks share stay as they are."""
        return self if self.own_gain.ndim == 1 else Additions(*(field[rows] for field in self))


class Averages(NamedTuple):
    """All that is measured of a sender."""

    statistics: Statistics
    additions: Additions

    def select(self, rows: Tensor | slice) -> "Averages":
        """Return some of the rows of both."""
        return Averages(self.statistics.select(rows), self.additions.select(rows))


class TrialBlocks(NamedTuple):
    """The blocks on which a chain is measured."""

    chain: Chain
    symbols: Tensor  # [count, n], or [groups, count, n] for the groups of settings per block
    slots: Tensor | None  # [groups, count, 1]
    points: Tensor
    has_side_information: bool

    @classmethod
    def of(
        cls, chain: Chain, x: Tensor, points: Tensor, has_side_information: bool
    ) -> "TrialBlocks":
        """Return the trial of the symbols ``[count, n]``. Blocks with equal settings share them."""
        if chain.block_settings is None:
            return cls(chain, x, None, points, has_side_information)
        if chain.train_blocks:
            raise ValueError(
                "only the informed receiver works on a train whose bounds or weights are set per "
                "block or per train: give its problem one setting for all"
            )
        groups = chain.block_settings.groups
        sizes = groups.bincount()
        most = _MOST_TRIALS_IF_LEARNING if _is_learning(chain, x) else _MOST_TRIALS
        per_slot = max(_LEAST_BLOCKS, most * len(x) // len(groups))
        x = x[: per_slot * int(sizes.min())]
        # Each group's slots take its blocks in turn.
        turns = torch.arange(len(x), device="cpu") % sizes.unsqueeze(-1)
        slots = groups.argsort(stable=True)[(sizes.cumsum(0) - sizes).unsqueeze(-1) + turns]
        return cls(
            chain, x.expand(len(sizes), -1, -1), slots.unsqueeze(-1), points, has_side_information
        )

    def measure(self) -> tuple[Averages, Tensor]:
        """Return the averages, with a row for each group, and the samples ``[blocks, n]``."""
        sent = self.chain.send(self.symbols, slots=self.slots)
        x, theta = sent.symbols, sent.rotations
        y = self.chain.modulator.demodulate(sent.samples)
        rotated = rotate(x, theta)
        gain = gain_of(rotated.flatten(-2), y.flatten(-2))
        if self.has_side_information:
            x, theta = rotated, None

        def data(values: Tensor) -> Tensor:
            return self.chain.frame.extract(values).flatten(-2)

        angles = None if theta is None else data(theta)
        spread = spread_of(data(x), angles, data(y / gain.unsqueeze(-1)), self.points)
        statistics = Statistics(gain[0] if self.slots is None else gain, spread)
        additions = self._additions(sent, y, gain, spread)
        return Averages(statistics, additions), sent.samples.flatten(0, -2)

    def telling_rows(self, samples: Tensor) -> Tensor:
        """Return the blocks to send again. A change of the amplifier shows first in the peaks."""
        peaks = power(samples.detach()).amax(-1)
        if blocks := self.chain.train_blocks:
            return peaks.argmax() // blocks * blocks + torch.arange(blocks, device=peaks.device)
        return peaks.topk(min(_CHECKED_BLOCKS, len(peaks))).indices

    def samples_of(self, rows: Tensor) -> Tensor:
        """Send some of the blocks again. A designer that draws at random does not notice it."""
        x = self.symbols.flatten(0, -2).index_select(0, rows)
        slots = None if self.slots is None else self.slots.flatten(0, 1)[rows.cpu()]
        with torch.random.fork_rng([]):
            return self.chain.send(x, slots=slots).samples

    def conditions(self) -> tuple:
        """Return what the statistics depend on, beside what becomes of the blocks."""
        x, settings = self.symbols, self.chain.block_settings
        table = None if settings is None else settings.table.numpy().tobytes()
        inference = torch.is_inference_mode_enabled()
        return x.shape, x.dtype, x.device, inference, self.has_side_information, table

    def _additions(self, sent: Transmission, y: Tensor, gain: Tensor, spread: Spread) -> Additions:
        reserved_power = torch.zeros_like(spread.variance)
        if (reserved := self.chain.frame.reserved).any():
            filled = mean_on(reserved, power(y)).mean(-2) / power(gain)
            reserved_power = (filled - spread.variance).clamp(min=0)
        if self.chain.transmitter.restore_symbols is None:
            return Additions(reserved_power, torch.ones_like(gain), spread.variance)
        clean, samples = sent.clean.flatten(-2), sent.samples.flatten(-2)
        of_amplifier = gain_of(clean, samples)
        distortion = power(samples / of_amplifier - clean).mean(-1, keepdim=True)
        return Additions(reserved_power, gain / of_amplifier, distortion)


class _Record(NamedTuple):
    conditions: tuple
    rows: Tensor  # of the trial blocks that show whether the statistics still hold
    samples: Tensor  # theirs
    averages: Averages


class StatisticsCache:
    """Keeps a link's statistics from one call to the next.

    No list of attributes could show each change of a user's parts. So a few trial blocks are sent
    again, and the statistics hold if those come out as before.
    """

    def __init__(self) -> None:
        self._record: _Record | None = None

    def averages(self, trial: TrialBlocks) -> Averages:
        """Return those of a trial. They are measured anew if they have a gradient."""
        if not check.holds_values(trial.symbols):
            return trial.measure()[0]
        record = self._record
        conditions = trial.conditions()
        samples = None
        if record is not None and record.conditions == conditions:
            rows, samples = record.rows, trial.samples_of(record.rows)
            if _is_constant(samples) and _agree(samples, record.samples):
                return record.averages
        averages, all_samples = trial.measure()
        if samples is None:
            rows = trial.telling_rows(all_samples)
            samples = all_samples.index_select(0, rows)
        constant = _is_constant(all_samples)
        self._record = _Record(conditions, rows, samples, averages) if constant else None
        return averages


def gain_of(wanted: Tensor, y: Tensor) -> Tensor:
    """Return the Bussgang gain ``[..., 1]`` to divide y ``[..., m]`` by: 1 if no signal is left."""
    gain = bussgang_gain(wanted, y).unsqueeze(-1)
    return torch.where(power(gain) > 1e-20, gain, 1.0)


def mean_on(subcarriers: Tensor, values: Tensor) -> Tensor:
    """Return the mean ``[..., 1]`` of values ``[..., n]`` on some subcarriers, bool ``[n]``."""
    if not subcarriers.all():
        values = values.index_select(-1, to_device(subcarriers.nonzero().flatten(), values))
    return values.mean(-1, keepdim=True)


def _is_learning(chain: Chain, x: Tensor) -> bool:
    module = chain.transmitter.module
    weights = module.parameters() if isinstance(module, nn.Module) else ()
    return needs_gradient(x, *weights)


def _is_constant(samples: Tensor) -> bool:
    plain = check.holds_values(samples) and not samples.requires_grad
    return plain and unpack_dual(samples).tangent is None


def _agree(samples: Tensor, earlier: Tensor) -> bool:
    tolerance = _ROUNDING * torch.finfo(samples.dtype).eps
    return bool(power(samples - earlier).sum() <= tolerance**2 * power(earlier).sum())
