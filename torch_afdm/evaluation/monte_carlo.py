"""The loop behind the BER and CFAR harnesses: batches, stopping, and what is left to measure."""

import contextlib
import functools
import itertools
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torch_afdm.checks import check_integer, check_number
from torch_afdm.evaluation.ledger import open_sweep, save_sweep
from torch_afdm.evaluation.rates import Tally
from torch_afdm.evaluation.results import Point, RadarMap, Sweep
from torch_afdm.evaluation.stages import Stage
from torch_afdm.evaluation.team import Team
from torch_afdm.seeds import stream
from torch_afdm.waveform.afdm import AFDM

_BATCH_SYMBOLS = 2**16


class Measure(NamedTuple):
    """Something that goes wrong so many times in a block."""

    name: str
    per_block: int  # trials
    inverted: bool = False  # to report how often it goes right


class Task(NamedTuple):
    """One SNR. Its first measure decides when to stop."""

    snr_db: float | None
    measures: Sequence[Measure]
    # From the number of blocks and a generator to failures, ``[curves, measures, blocks]``.
    trial: Callable[[int, torch.Generator], Tensor]


@dataclass
class Experiment:
    """What is common to the tasks of a run."""

    kind: str
    afdm: AFDM
    stages: Sequence[Stage]
    settings: dict[str, Any]  # all else that the points depend on
    target_errors: int
    max_blocks: int
    seed: int
    team: Team
    fault: str | None = None  # why a file of version 1 is wrong for these settings
    bits_db: float | None = None  # SNR over Eb/N0, if the points are to carry that too
    weight: int = 1  # the memory of one trial, over that of a block
    example: RadarMap | None = None

    def __post_init__(self) -> None:
        settings: dict[str, Any] = {"designers": {}, "afdm": repr(self.afdm)}
        for stage in self.stages:
            if stage.name is None:
                settings[stage.setting] = stage.description
            else:
                settings.setdefault(stage.setting, {})[stage.name] = stage.description
        self.curves = list(
            itertools.product(settings["designers"], settings.get("receivers", [None]))
        )
        settings |= self.settings
        for name, least in (("target_errors", 1), ("max_blocks", 1), ("seed", 0)):
            settings[name] = check_integer(name, getattr(self, name), least)
        self.settings = json.loads(json.dumps(settings))

    def run(self, tasks: Sequence[Task], output: str | Path | None, progress: bool) -> Sweep:
        """Measure the tasks that ``output`` does not hold yet, saving after each."""
        sweep, team = Sweep(self.kind, self.settings, [], example=self.example), self.team
        hidden = None if progress and team.leads else True
        with contextlib.ExitStack() as locks:
            if output is not None:
                sweep = team.from_leader(
                    functools.partial(open_sweep, sweep, self.stages, self.fault, output, locks)
                )
            stored = {point.snr_db for point in sweep.points}
            missing = [task for task in tasks if task.snr_db not in stored]
            if (reused := len(tasks) - len(missing)) and team.leads:
                logging.getLogger(__name__).warning(
                    "reused %d of %d points from %s", reused, len(tasks), sweep.path
                )
            sweep.points[:] = map(self._labelled, sweep.points)
            for task in tqdm(missing, self.kind, unit="point", disable=hidden, leave=False):
                sweep.points.extend(map(self._labelled, self._measure(task, hidden)))
                sweep.points.sort(key=lambda point: (point.snr_db is not None, point.snr_db))
                if output is not None:
                    team.from_leader(lambda: save_sweep(sweep, output))
            if output is not None and not missing:
                team.from_leader(lambda: save_sweep(sweep, output))
        wanted = {task.snr_db for task in tasks}
        return replace(sweep, points=[p for p in sweep.points if p.snr_db in wanted], reused=reused)

    def _labelled(self, point: Point) -> Point:
        if self.bits_db is None or point.snr_db is None:
            return replace(point, ebno_db=None)
        return replace(point, ebno_db=round(point.snr_db - self.bits_db, 9) + 0.0)

    def _measure(self, task: Task, hidden: bool | None) -> list[Point]:
        tallies = [[Tally()] * len(task.measures) for _ in self.curves]
        with tqdm(total=self.max_blocks, unit="block", disable=hidden, leave=False) as bar:
            for batch in self._batches(task):
                tallies = [
                    [tally.merged(Tally(*new)) for tally, new in zip(row, news, strict=True)]
                    for row, news in zip(tallies, batch.tolist(), strict=True)
                ]
                bar.update(int(batch[0, 0, 0]))
                if all(row[0].meets(self.target_errors) for row in tallies):
                    break
        return [
            replace(_point(designer, task.snr_db, measure, tally), receiver=receiver)
            for (designer, receiver), row in zip(self.curves, tallies, strict=True)
            for measure, tally in zip(task.measures, row, strict=True)
        ]

    def _batches(self, task: Task) -> Iterator[Tensor]:
        """Yield each batch's tallies in order, so that no result depends on who computed it."""
        rank, world = self.team.rank, self.team.size
        size = max(1, _BATCH_SYMBOLS // (self.afdm.n * self.weight))
        starts = range(0, self.max_blocks, size)
        for first in range(0, len(starts), world):
            own = torch.zeros(len(self.curves), len(task.measures), 5, dtype=torch.int64)
            if (index := first + rank) < len(starts):
                blocks = min(size, self.max_blocks - starts[index])
                own = Tally.summarise(task.trial(blocks, stream(self.kind, self.seed, index))).cpu()
            yield from self.team.gather(own)[: len(starts) - first]


def check_snrs(snr_db: Sequence[float]) -> list[float]:
    """Return the SNRs of a sweep, in order and without repeats."""
    if not (values := sorted({check_number("snr_db", float(v), -200, 200) for v in snr_db})):
        raise ValueError("snr_db is empty")
    return values


def _point(designer: str, snr_db: float | None, measure: Measure, tally: Tally) -> Point:
    trials, events = tally.blocks * measure.per_block, tally.events
    low, high = tally.interval(measure.per_block)
    if measure.inverted:
        events, low, high = trials - events, 1 - high, 1 - low
    return Point(
        designer, snr_db, measure.name, events / trials, low, high, events, trials, tally.blocks
    )
