"""Studies: any harness, once for each value of some settings."""

import functools
import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from torch_afdm.arguments.errors import SettingTypeError
from torch_afdm.arguments.grids import grid_of, key_of
from torch_afdm.parts.fingerprints import Fingerprint
from torch_afdm.storage.atomic import write_together
from torch_afdm.storage.names import OtherSettings, is_filled, under_fitting_name
from .results import load_results
from .results.base import Result
from .results.files import Row, sibling
from .results.outputs import claimed_output
from .results.studies import Study, StudyRun
from .running.processes import ProcessGroup, raised
from .running.saving import Saves
from .running.values import Call, Caller, Values

# Within this, a figure that is measured again counts as the same.
_TOLERANCE = 1e-4


def study(
    function: Callable[..., Result | Sequence[Result]],
    /,
    *,
    output: str | Path | None = None,
    distributed: bool = False,
    **values: Iterable[float],
) -> Study:
    """Call a function for each value of a setting, or for each combination of several settings.

    Args:
        function: Takes one value of each setting by its name, and returns a harness's result or
            several. Each call starts from the same state of torch's generator.
        output: Common name of the .json, .csv and .png files, which are saved after each call.
            Values that they hold are kept, and are not measured again; but one is, to tell that
            the function still gives the same figures. If it does not, that is an error. A function
            that has a parameter ``output``, and hands it to its sweep, resumes at each SNR instead.
            It may then also ask for more SNRs.
        distributed: As for :func:`measure_links`. The processes take the values in turn, after all
            have measured the last one and agree on it. But if the function has a parameter
            ``distributed``, all call it together for each value.
        values: Each setting's numbers, as a list, an array or a tensor. All combinations together
            may make up to 1,000 calls.

    Example:
        >>> import torch_afdm as ta
        >>> from torch_afdm.evaluation import compare
        >>> def designed(max_offset):
        ...     problem = ta.Problem(ta.AFDM(), max_offset=max_offset)
        ...     return compare(problem, {"ours": ta.load_predictor(problem, steps=2)}, blocks=2000)
        >>> budgets = study(designed, max_offset=[0.1, 0.2])
        >>> [round(row["sidelobes_db"]) for row in budgets.rows()]
        [-20, -22]
    """
    if not callable(function):
        raise SettingTypeError(f"`function` must be callable, but is a {type(function).__name__}")
    return StudyPlan(function, grid_of(values)).run(output, distributed)


@dataclass
class StudyPlan:
    """A study before it has run.

    Attributes:
        function: As for :func:`study`.
        grid: The values of each call.
        settings: All else that is known of the calls, as JSON holds it.
        seal: Given only if, with the settings, it fixes the results. Stored runs with the same
            seal then need no check.
    """

    function: Callable[..., object]
    grid: Sequence[Values]
    settings: Row = field(default_factory=dict)
    seal: str | None = None

    def run(self, output: str | Path | None, distributed: bool) -> Study:
        """Measure the values that ``output`` does not hold yet, saving after each."""
        caller = Caller(self.function, ProcessGroup(distributed))
        self._require_same(caller, output)
        if output is None:
            runs = [call.run for batch in caller.rounds(self.grid) for call in batch]
            return Study(runs, self.settings, self.seal)
        identity = {"varied": sorted(self.grid[0]), **self.settings}
        return under_fitting_name(output, identity, functools.partial(self._resume, caller))

    def _require_same(self, caller: Caller, output: str | Path | None) -> None:
        """Refuse processes with different plans. Without a seal, only figures can tell that."""
        group, plan = caller.group, Fingerprint(self.settings, {})
        group.require_same(plan, values=list(self.grid), seal=self.seal, output=str(output))
        if group.size == 1 or self.seal is not None or caller.shares_itself:
            return
        first, *others = raised(group.outcomes(lambda: _figures(caller.alone(self.grid[-1]))))
        for rank, figures in enumerate(others, 1):
            if changed := _changes(first, figures):
                raise ValueError(
                    f"the processes share this study, but for {key_of(self.grid[-1])} rank {rank} "
                    f"gets other figures than rank 0 ({', '.join(changed)}): give all the same "
                    "function and seed, or let each run alone"
                )

    def _resume(self, caller: Caller, name: Path) -> Study:
        path = sibling(name, ".json")
        group, saves = caller.group, Saves(path, name)
        with ExitStack() as lock:
            kept, is_sealed = group.from_leader(lambda: self._open(name, lock))
            caller.path, caller.stored = path, kept

            def keep(calls: Sequence[Call], is_last: bool) -> None:
                kept.update({key_of(one.run.values): one.whole or one.run for one in calls})
                whole = Study(list(kept.values()), self.settings, self.seal)
                group.from_leader(lambda: write_together(saves.writers(whole, is_last)))
                for call in calls:
                    caller.clear(call.run.values)

            done = dict(kept)
            if kept and not is_sealed:
                call = self._check(caller, path)
                if call.whole:  # Each sweep tells for itself what it lacks.
                    done = {key_of(call.run.values): call.run}
                    keep([call], is_last=False)
                caller.clear(call.run.values)
            missing = [values for values in self.grid if key_of(values) not in done]
            if kept and group.leads:
                held = sum(key_of(values) in kept for values in self.grid)
                text = f"reused {held} of {len(self.grid)} runs from {path}"
                logging.getLogger(__name__).warning(text)
            for calls in caller.rounds(missing):
                done |= {key_of(call.run.values): call.run for call in calls}
                keep(calls, is_last=key_of(missing[-1]) in done)
            if not missing:
                keep([], is_last=True)
        return Study([done[key_of(values)] for values in self.grid], self.settings, self.seal, path)

    def _open(self, name: Path, lock: ExitStack) -> tuple[dict[str, StudyRun], bool]:
        """Claim a file. Return its runs, and whether they hold without a check."""
        lock.enter_context(claimed_output(name, "study"))
        if not is_filled(path := sibling(name, ".json")):
            return {}, False
        stored, names = load_results(path), list(self.grid[0])
        changed = [
            k for k, value in self.settings.items() if stored.settings.get(k, value) != value
        ]
        if changed := [*sorted(stored.values.keys() ^ set(names)), *changed]:
            raise OtherSettings(path, f"other settings ({', '.join(dict.fromkeys(changed))})")
        runs = (
            StudyRun({key: run.values[key] for key in names}, run.results) for run in stored.runs
        )
        is_sealed = self.seal is not None and self.seal == stored.seal
        return {key_of(run.values): run for run in runs}, is_sealed

    def _check(self, caller: Caller, path: Path) -> Call:
        """Call the function for one stored run, and require that this still holds.

        It is the last that is wanted now, since at the least value a design often does nothing.
        """
        wanted = [key for key in map(key_of, self.grid) if key in caller.stored]
        stored = caller.stored[(wanted or list(caller.stored))[-1]]
        [[call]] = caller.rounds([stored.values], f"checking {path}")
        if call.whole is None and (changed := _changes(_figures(stored), _figures(call.run))):
            caller.clear(stored.values)
            now = f"other figures than {key_of(stored.values)} gives now ({', '.join(changed)})"
            raise OtherSettings(path, now)
        return call


def _figures(run: StudyRun) -> dict[tuple[str, str], float]:
    """Return a run's figures by their measure and place. Times are never the same twice."""
    return {
        (one.measure, str(one.place)): one.value
        for one in run.measurements
        if math.isfinite(one.value) and not one.measure.startswith("microseconds")
    }


def _changes(
    old: Mapping[tuple[str, str], float], new: Mapping[tuple[str, str], float]
) -> list[str]:
    """Return the measures in which two sets of figures differ."""

    def is_same(key: tuple[str, str]) -> bool:
        pair = old.get(key, math.nan), new.get(key, math.nan)
        return math.isclose(*pair, rel_tol=_TOLERANCE, abs_tol=1e-7)

    return list(dict.fromkeys(key[0] for key in (*old, *new) if not is_same(key)))
