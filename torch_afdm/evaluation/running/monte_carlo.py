"""The loop behind the BER and CFAR harnesses: batches, stopping, and what is left to measure."""

import contextlib
import itertools
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torch_afdm.check as check
import torch_afdm.upgrades as upgrades
from torch_afdm.atomic import write_together
from torch_afdm.seeds import stream
from ..measures.rates import Tally
from ..results.base import writers
from ..results.files import FORMAT_VERSION, result_files
from ..results.maps import RadarMap
from ..results.sweeps import Point, Sweep
from .processes import ProcessGroup
from .progress import Progress
from .resuming import open_sweep
from .stages import Stages

_BATCH_SYMBOLS = 2**16


class Measure(NamedTuple):
    """Something that goes wrong so many times in a block."""

    name: str
    per_block: int  # trials
    inverted: bool = False  # to report how often it goes right
    target_pfa: float | None = None


class Task(NamedTuple):
    """One SNR."""

    snr_db: float | None
    measures: Sequence[Measure]
    # From a number of trials and a generator to failures, ``[curves, measures, trials]``.
    trial: Callable[[int, torch.Generator], Tensor]
    deciding: int = 1  # how many of the first measures must have enough failures to stop


@dataclass
class Experiment:
    """What is common to the tasks of a run."""

    kind: str
    stages: Stages
    settings: dict[str, object]  # all else that the points depend on
    target_errors: int
    max_blocks: int
    seed: int
    distributed: bool | None
    bits_db: float | None = None  # SNR over Eb/N0, if the points are to carry that too
    weight: int = 1  # the memory that a block takes, over the usual
    span: int = 1  # the blocks in one trial: those of a codeword
    example: RadarMap | None = None

    def __post_init__(self) -> None:
        self.group = ProcessGroup(self.distributed)
        named: dict[str, dict[str, str]] = {"designers": {}, "receivers": {}}
        settings: dict[str, object] = {"designers": None, "afdm": repr(self.stages.afdm)}
        for stage in self.stages:
            setting, _, name = stage.key.partition(".")
            if setting in named:
                named[setting][name] = stage.description()
            settings[setting] = named.get(setting) or stage.description()
        self.curves = list(itertools.product(named["designers"], named["receivers"] or [None]))
        settings |= self.settings
        for name, least in (("target_errors", 1), ("max_blocks", self.span), ("seed", 0)):
            settings[name] = check.integer(name, vars(self)[name], least)
        self.settings = json.loads(json.dumps(settings))

    def run(self, tasks: Sequence[Task], output: str | Path | None, progress: bool) -> Sweep:
        """Measure the tasks that ``output`` does not hold yet, saving after each."""
        sweep = Sweep(self.kind, self.settings, [], example=self.example)
        group = self.group
        with contextlib.ExitStack() as locks:
            if output is not None:
                sweep = group.from_leader(lambda: open_sweep(sweep, self.stages, output, locks))
            amplifier = self.stages.amplifier_table(min(self.max_blocks, 2000), self.seed)
            outdated = amplifier is not None and upgrades.has_outdated_evm(sweep.version)
            stored = list(sweep.points)
            sweep = replace(sweep, amplifier=amplifier, version=FORMAT_VERSION)
            measured = {point.snr_db for point in stored}
            missing = [task for task in tasks if task.snr_db not in measured]
            if (reused := len(tasks) - len(missing)) and group.leads:
                text = f"reused {reused} of {len(tasks)} points from {sweep.path}"
                logging.getLogger(__name__).warning(text)

            def save() -> None:
                if output is not None and sweep.path is not None:
                    files = writers(sweep, sweep.path.with_suffix(result_files(output)[2].suffix))
                    # If it stays as it is, the release that wrote it can still read it.
                    if sweep.points == stored and not outdated:
                        del files[sweep.path]
                    group.from_leader(lambda: write_together(files))

            sweep.points[:] = map(self._labelled, stored)
            shown = Progress(self.kind, len(missing), self.max_blocks, progress and group.leads)
            for task in missing:
                sweep.points.extend(map(self._labelled, self._measure(task, shown)))
                sweep.points.sort(key=lambda point: (point.snr_db is not None, point.snr_db))
                save()
            if not missing:
                save()
        wanted = {task.snr_db for task in tasks}
        return replace(sweep, points=[p for p in sweep.points if p.snr_db in wanted], reused=reused)

    def batch_sizes(self, blocks: int) -> list[int]:
        """Return how so many blocks are split to fit the memory."""
        size = self._batch_size
        return [min(size, blocks - start) for start in range(0, blocks, size)]

    @property
    def _batch_size(self) -> int:
        return max(1, _BATCH_SYMBOLS // (self.stages.afdm.n * self.weight * self.span))

    def _labelled(self, point: Point) -> Point:
        if self.bits_db is None or point.snr_db is None:
            return replace(point, ebno_db=None)
        return replace(point, ebno_db=round(point.snr_db - self.bits_db, 9) + 0.0)

    def _measure(self, task: Task, progress: Progress) -> list[Point]:
        tallies = [[Tally()] * len(task.measures) for _ in self.curves]
        with progress.point(task.snr_db) as advance:
            for batch in self._batches(task):
                tallies = [
                    [tally.merged(Tally(*new)) for tally, new in zip(row, news, strict=True)]
                    for row, news in zip(tallies, batch.tolist(), strict=True)
                ]
                advance(int(batch[0, 0, 0]) * self.span)
                deciding = (tally for row in tallies for tally in row[: task.deciding])
                if all(tally.meets(self.target_errors) for tally in deciding):
                    break
        return [
            Point(name, task.snr_db, m.name, *_counts(m, tally), None, receiver, m.target_pfa)
            for (name, receiver), row in zip(self.curves, tallies, strict=True)
            for m, tally in zip(task.measures, row, strict=True)
        ]

    def _batches(self, task: Task) -> Iterator[Tensor]:
        """Yield each batch's tallies in order, so that no result depends on who computed it."""
        rank, world = self.group.rank, self.group.size
        trials = self.max_blocks // self.span
        count = -(-trials // self._batch_size)
        for first in range(0, count, world):
            own = torch.zeros(len(self.curves), len(task.measures), 5, dtype=torch.int64)
            if (index := first + rank) < count:
                size = min(self._batch_size, trials - index * self._batch_size)
                own = Tally.summarise(task.trial(size, stream(self.kind, self.seed, index))).cpu()
            yield from self.group.gather(own)[: count - first]


def check_snrs(snr_db: Sequence[float]) -> list[float]:
    """Return the SNRs of a sweep, in order and without repeats."""
    if not (values := sorted({check.number("snr_db", float(v), -200, 200) for v in snr_db})):
        raise ValueError("snr_db is empty")
    return values


def _counts(measure: Measure, tally: Tally) -> tuple[float, float, float, int, int, int]:
    trials, events = tally.blocks * measure.per_block, tally.events
    low, high = tally.interval(measure.per_block)
    if measure.inverted:
        events, low, high = trials - events, 1 - high, 1 - low
    return events / trials, low, high, events, trials, tally.blocks
