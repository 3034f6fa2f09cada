"""The loop behind the BER and CFAR harnesses: batches, stopping, and what is left to measure."""

import contextlib
import json
import logging
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.fingerprints import probe
from torch_afdm.sending.trains import whole_trains
from torch_afdm.storage.atomic import write_together
from ..measures.rates import Tally
from ..results.maps import RadarMap
from ..results.points import Point
from ..results.sweeps import Sweep, axis_of
from ..results.targets import TargetScore
from .lineup import Curve, Lineup
from .processes import ProcessGroup
from .progress import Progress
from .resuming import fingerprint_of, open_sweep
from .saving import Saves

_BATCH_SYMBOLS = 2**16
EACH_TARGET = "pd of one target"


class Measure(NamedTuple):
    """Something that goes wrong so many times in a block."""

    name: str
    per_block: Sequence[int]  # trials, for each curve
    inverted: bool = False  # to report how often it goes right
    target_pfa: float | None = None


class Task(NamedTuple):
    """One SNR, or one Eb/N0 if that is the sweep's axis."""

    level_db: float | None  # None is noise alone.
    measures: Sequence[Measure]
    # From a number of trials and a generator to failures, ``[curves, measures, trials]``.
    trial: Callable[[int, torch.Generator], Tensor]
    deciding: int = 1  # how many of the first measures must have enough failures to stop
    # From the points of the measure ``EACH_TARGET`` to all that is reported of each target.
    targets: Callable[[list[Point]], list[TargetScore]] | None = None
    # Gives each curve's NMSE in dB, or None for one that knows its channel.
    estimation: Callable[[], Sequence[float | None]] | None = None


@dataclass
class Experiment:
    """What is common to the tasks of a run."""

    kind: str
    lineup: Lineup
    settings: dict[str, object]  # all else that the points depend on
    target_errors: int
    max_blocks: int
    seed: int
    distributed: bool
    # Each curve's SNR over its Eb/N0, if the points are to carry that too.
    snr_over_ebno_db: Mapping[Curve, float] | None = None
    weight: int = 1  # the memory that a block takes, over the usual
    span: int = 1  # the blocks in one trial: those of a codeword
    multiple: int = 1  # of which a batch's trials must be one, to make whole trains
    example: RadarMap | None = None
    maps: Mapping[str, RadarMap] = field(default_factory=dict)
    radio: Mapping[str, float] = field(default_factory=dict)  # the units of the targets' errors
    other_radio: Mapping[str, float] = field(default_factory=dict)  # those that are not the usual

    def __post_init__(self) -> None:
        self.group = ProcessGroup(self.distributed)
        self.curves = self.lineup.curves
        settings = {
            **self.lineup.settings(),
            **self.settings,
            "target_errors": check.integer("target_errors", self.target_errors, 1),
            "max_blocks": check.integer("max_blocks", self.max_blocks, self.span * self.multiple),
            "seed": check.integer("seed", self.seed, 0),
        }
        self.settings = json.loads(json.dumps(settings))
        self._level = operator.attrgetter(axis_of(self.settings))

    def run(self, tasks: Sequence[Task], output: str | Path | None, progress: bool) -> Sweep:
        """Measure the tasks that ``output`` does not hold yet, saving after each."""
        sweep = Sweep(self.kind, self.settings, [], example=self.example, maps=self.maps)
        group = self.group
        if output is not None or group.size > 1:
            sweep.probes.update({one.key: probe(one.respond) for one in self.lineup.components})
        levels = [task.level_db for task in tasks]
        group.require_same(fingerprint_of(sweep), levels=levels, output=str(output), **self.radio)
        with contextlib.ExitStack() as locks:
            if output is not None:
                identity = {**self.settings, **self.other_radio}
                sweep = group.from_leader(lambda: open_sweep(sweep, output, identity, locks))
            amplifier = self.lineup.amplifier_table(min(self.max_blocks, 2000), self.seed)
            sweep = replace(sweep, amplifier=amplifier)
            measured = set(map(self._level, sweep.points))
            missing = [task for task in tasks if task.level_db not in measured]
            if (reused := len(tasks) - len(missing)) and group.leads:
                text = f"reused {reused} of {len(tasks)} points from {sweep.path}"
                logging.getLogger(__name__).warning(text)

            saves = None if output is None or sweep.path is None else Saves(sweep.path, output)

            def save(is_last: bool) -> None:
                if saves is not None:
                    files = saves.writers(sweep, is_last)
                    group.from_leader(lambda: write_together(files))

            sweep.points[:] = [self._labelled(point) for point in sweep.points]
            kept = (target for target in sweep.targets if target.snr_db in measured)
            sweep.targets[:] = (target.for_radio(**self.radio) for target in kept)
            shown = Progress(self.kind, len(missing), self.max_blocks, progress and group.leads)
            for task in missing:
                points = self._measure(task, shown)
                sweep.points.extend(point for point in points if point.measure != EACH_TARGET)
                if task.targets:
                    sweep.targets.extend(
                        task.targets([p for p in points if p.measure == EACH_TARGET])
                    )
                    sweep.targets.sort(key=lambda target: target.snr_db)
                sweep.points.sort(key=lambda point: (point.snr_db is not None, self._level(point)))
                save(is_last=task is missing[-1])
            if not missing:
                save(is_last=True)
        points = [point for point in sweep.points if self._level(point) in levels]
        targets = [target for target in sweep.targets if target.snr_db in levels]
        return replace(sweep, points=points, targets=targets, reused=reused)

    def batch_sizes(self, blocks: int) -> list[int]:
        """Return how so many blocks are split to fit the memory."""
        size = self._batch_size
        return [min(size, blocks - start) for start in range(0, blocks, size)]

    @property
    def _batch_size(self) -> int:
        n = max(sender.frame.n for sender in self.lineup.senders.values())
        return whole_trains(max(1, _BATCH_SYMBOLS // (n * self.weight * self.span)), self.multiple)

    def _labelled(self, point: Point) -> Point:
        """Return a point with an Eb/N0 if, and only if, this run was asked for in those terms."""
        if axis_of(self.settings) == "ebno_db":
            return point
        if self.snr_over_ebno_db is None or point.snr_db is None:
            return replace(point, ebno_db=None)
        ebno_db = point.snr_db - self.snr_over_ebno_db[Curve(point.designer, point.receiver)]
        return replace(point, ebno_db=round(ebno_db, 9) + 0.0)

    def _measure(self, task: Task, progress: Progress) -> list[Point]:
        tallies = [[Tally()] * len(task.measures) for _ in self.curves]
        with progress.point(task.level_db) as advance:
            for batch in self._batches(task):
                tallies = [
                    [tally.merged(Tally(*new)) for tally, new in zip(row, news, strict=True)]
                    for row, news in zip(tallies, batch.tolist(), strict=True)
                ]
                advance(int(batch[0, 0, 0]) * self.span)
                deciding = (tally for row in tallies for tally in row[: task.deciding])
                if all(tally.meets(self.target_errors) for tally in deciding):
                    break
        errors = task.estimation() if task.estimation else [None] * len(tallies)
        points = []
        for index, row in enumerate(tallies):
            pairs = zip(task.measures, row, strict=True)
            first, *others = (self._point(task, index, measure, tally) for measure, tally in pairs)
            points += [replace(first, nmse_db=errors[index]), *others]
        return points

    def _point(self, task: Task, index: int, measure: Measure, tally: Tally) -> Point:
        """Return the result of one measure, for the curve of that index."""
        curve, per_block = self.curves[index], measure.per_block[index]
        trials, events = tally.blocks * per_block, tally.events
        low, high = tally.interval(per_block)
        if measure.inverted:
            events, low, high = trials - events, 1 - high, 1 - low
        snr_db = task.level_db
        if axis_of(self.settings) == "ebno_db":
            assert snr_db is not None and self.snr_over_ebno_db is not None
            snr_db += self.snr_over_ebno_db[curve]
        point = Point(
            designer=curve.designer,
            snr_db=snr_db,
            measure=measure.name,
            rate=events / trials,
            low=low,
            high=high,
            events=events,
            trials=trials,
            blocks=tally.blocks,
            ebno_db=task.level_db,
            receiver=curve.receiver,
            target_pfa=measure.target_pfa,
        )
        return self._labelled(point)

    def _batches(self, task: Task) -> Iterator[Tensor]:
        """Yield each batch's tallies in order, so that no result depends on who computed it."""
        rank, world = self.group.rank, self.group.size
        trials = self.max_blocks // (self.span * self.multiple) * self.multiple
        count = -(-trials // self._batch_size)
        for first in range(0, count, world):
            own = torch.zeros(len(self.curves), len(task.measures), 5, dtype=torch.int64)
            if (index := first + rank) < count:
                size = min(self._batch_size, trials - index * self._batch_size)
                own = Tally.summarise(task.trial(size, stream(self.kind, self.seed, index))).cpu()
            yield from self.group.gather(own)[: count - first]


def check_snrs(snr_db: Sequence[float], name: str = "snr_db") -> list[float]:
    """Return the SNRs of a sweep, in order and without repeats."""
    if not (values := sorted({check.number(name, float(v), -200, 200) for v in snr_db})):
        raise SettingError(f"`{name}` is empty")
    return values
