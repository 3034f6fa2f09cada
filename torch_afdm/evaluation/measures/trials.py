"""The trials of the CFAR harness: from symbols to maps, and from maps to failures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torch_afdm.channels.paths import Paths
from torch_afdm.link.sender import Sender
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.roles import Modulator
from .calibration import thresholds
from .radar import Radar


class Heard(NamedTuple):
    """One transmitter's trials, each a block or a train."""

    modulator: Modulator
    clean: Tensor  # what the radar knows: the blocks before the amplifier
    received: Tensor
    targets: Paths


@dataclass(frozen=True)
class Trials:
    """Transmitters before one radar. All see the same symbols, targets and noise.

    The failures of a trial are its missed targets, whether there is any, its false alarms, and
    then the miss of each target.
    """

    radar: Radar
    senders: Sequence[Sender]  # with one constellation and one frame
    device: torch.device

    def heard(self, snr_db: float | None, count: int, generator: Generator) -> Iterator[Heard]:
        """Yield each transmitter's trials. No SNR means noise alone."""
        radar = self.radar
        constellation, frame = self.senders[0].constellation, self.senders[0].frame
        batch = (count, radar.scene.blocks) if radar.scene.blocks > 1 else (count,)
        data = constellation.sample(*batch, frame.count, generator=generator)
        x = frame.fill(data).to(self.device)
        draws = radar.draw(x, snr_db, generator)
        for sender in self.senders:
            sent = sender.send(x.flatten(0, -2))
            clean, samples = sent.clean.reshape(x.shape), sent.samples.reshape(x.shape)
            received = radar.hear(sender.modulator, samples, draws)
            yield Heard(sender.modulator, clean, received, draws[0])

    def maps(
        self, snr_db: float | None, count: int, generator: Generator, shifts: Tensor | None = None
    ) -> Iterator[Tensor]:
        """Yield each transmitter's cells ``[count, shifts, n]``."""
        shifts = self.radar.shifts if shifts is None else shifts
        for modulator, clean, received, _ in self.heard(snr_db, count, generator):
            yield self.radar.look(modulator, clean, received, shifts)

    def in_noise(self, count: int, generator: Generator) -> Tensor:
        """Return the false alarms without any target, ``[transmitters, 1, count]``."""
        alarms = map(self.radar.alarms, self.maps(None, count, generator))
        searched = self.radar.searched.to(self.device)
        return torch.stack([(cells & searched).sum((1, 2)) for cells in alarms]).unsqueeze(1)

    def nominal(self, snr_db: float, count: int, generator: Generator) -> Tensor:
        """Return the failures at the scene's nominal rate, ``[transmitters, failures, count]``."""
        drawn = self.maps(snr_db, count, generator)
        return torch.stack([self._failures(cells, self.radar.alarms(cells)) for cells in drawn])

    def scaled(
        self, snr_db: float, count: int, generator: Generator, pfa: float, factors: Tensor
    ) -> Tensor:
        """Return the same for each of the ``factors`` on the thresholds of a nominal rate."""
        rows = []
        for own, cells in zip(factors, self.maps(snr_db, count, generator), strict=True):
            excess = self.radar.excess(cells, pfa)
            rows.append(torch.cat([self._failures(cells, excess > factor) for factor in own]))
        return torch.stack(rows)

    def factors(
        self, snr_db: float, rates: Sequence[float], batches: Sequence[int], seed: int
    ) -> Tensor:
        """Return the factors ``[transmitters, rates]`` that give these rates beside the targets.

        They scale the thresholds of the first rate, and come from draws of their own.
        """
        elsewhere = self.radar.elsewhere.to(self.device)

        def excesses(index: int, count: int) -> Tensor:
            drawn = self.maps(snr_db, count, stream("cfar thresholds", seed, index))
            return torch.stack([self.radar.excess(c, rates[0])[:, elsewhere] for c in drawn])

        values = (excesses(*batch).flatten(1) for batch in enumerate(batches))
        return thresholds(values, sum(batches) * int(self.radar.elsewhere.sum()), rates)

    def _failures(self, cells: Tensor, alarms: Tensor) -> Tensor:
        missed = ~self.radar.found(cells, alarms)
        false = alarms & self.radar.elsewhere.to(alarms.device)
        return torch.stack([missed.sum(-1), missed.any(-1), false.sum((1, 2)), *missed.T])
