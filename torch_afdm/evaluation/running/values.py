"""Measuring a study's values: in which process each runs, and where a sweep keeps its points."""

import inspect
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from torch_afdm.arguments.grids import key_of
from torch_afdm.storage.atomic import replacing
from torch_afdm.storage.names import OtherSettings
from ..results import load_results
from ..results.files import LATEX, result_files, write_json
from ..results.studies import StudyRun
from ..results.sweeps import Sweep
from .processes import ProcessGroup, apart, raised

Values = dict[str, float]


class Call(NamedTuple):
    """What one call of a study's function gave."""

    run: StudyRun
    # If it was a sweep that resumed by itself: all of its points, with those of earlier calls.
    whole: StudyRun | None = None


class Caller:
    """Calls a study's function. With a file, it hands a sweep the points that are stored."""

    def __init__(self, function: Callable[..., object], group: ProcessGroup) -> None:
        self.function, self.group = function, group
        parameters = inspect.signature(function).parameters
        self.takes_output, self.shares_itself = "output" in parameters, "distributed" in parameters
        self.path: Path | None = None
        self.stored: Mapping[str, StudyRun] = {}

    def rounds(self, grid: Sequence[Values], title: str = "study") -> Iterator[list[Call]]:
        """Yield what all processes have measured together, in each of them."""
        width = 1 if self.shares_itself else self.group.size
        for start in range(0, len(grid), width):
            batch = grid[start : start + width]
            if self.group.leads:
                for number, values in enumerate(batch, start + 1):
                    text = f"{title}, run {number} of {len(grid)}: {key_of(values)}"
                    logging.getLogger(__name__).info(text)
            if self.shares_itself:
                yield [self._call(batch[0], self.group)]
                continue
            found = self.group.outcomes(lambda: self._own_share(batch))  # noqa: B023 (called at once)
            if calls := [one for one in found if isinstance(one, Call)]:
                yield calls
            raised(found)

    def alone(self, values: Values) -> StudyRun:
        """Measure in this process, and keep no points."""
        with apart():
            return self._run(values, {"output": None} if self.takes_output else {})

    def clear(self, values: Values) -> None:
        """Delete the files in which a sweep kept its points, once the study's file has them."""
        for path in result_files(partial) if (partial := self._partial(values)) else ():
            path.unlink(missing_ok=True)

    def _own_share(self, batch: Sequence[Values]) -> Call | None:
        if self.group.rank >= len(batch):
            return None
        with apart():
            return self._call(batch[self.group.rank], ProcessGroup(False))

    def _partial(self, values: Values) -> Path | None:
        if self.path is None or not self.takes_output:
            return None
        # A table is the view that takes no time.
        return self.path.with_name(f"{self.path.stem}.partial-{key_of(values)}{LATEX}")

    def _call(self, values: Values, group: ProcessGroup) -> Call:
        shared = {"distributed": group.size > 1} if self.shares_itself else {}
        if (partial := self._partial(values)) is None:
            return Call(self._run(values, shared))
        path = result_files(partial)[0]
        is_copy = group.from_leader(lambda: self._restore(values, path))
        was_there = group.from_leader(path.exists)
        try:
            run = self._run(values, shared | {"output": partial})
        except (OtherSettings, FileExistsError) as error:
            if not was_there:  # It would be in its own way under any other name too.
                raise ValueError(f"the function cannot write its output: {error}") from error
            if not (is_copy and isinstance(error, OtherSettings)):
                raise
            group.from_leader(lambda: self.clear(values))
            raise OtherSettings(self.path, error.args[1]) from None
        [result, *others] = run.results
        if others or not isinstance(result, Sweep) or result.path != path:
            return Call(run)
        return Call(run, group.from_leader(lambda: StudyRun.of(values, load_results(path))))

    def _run(self, values: Values, more: Mapping[str, object]) -> StudyRun:
        with torch.random.fork_rng([]):  # No run's draws depend on those that came before it.
            return StudyRun.of(values, self.function(**values, **more))

    def _restore(self, values: Values, path: Path) -> bool:
        """Write a stored sweep where its function will resume it, unless a later one lies there."""
        run = self.stored.get(key_of(values))
        if run is None or not isinstance(run.results[0], Sweep) or path.exists():
            return False
        with replacing(path) as scratch:
            write_json(scratch, run.documents[0])
        return True
