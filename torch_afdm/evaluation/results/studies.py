"""What a study returns."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.grids import key_of, number_of
from torch_afdm.drawing.figures import Panel
from .base import Result
from .files import Row, document
from .measurements import Measurement, rate_of
from .pivots import Pivot
from .powers import PowerScores
from .scores import Scores
from .sweeps import Sweep
from .tables import Table


@dataclass(frozen=True)
class StudyRun:
    """The values of a study's settings, and the results that they gave."""

    values: dict[str, float]
    results: tuple[Result, ...]

    @classmethod
    def of(cls, values: Mapping[str, object], returned: object) -> Self:
        """Check what a study's function returned: a harness's result, or several."""
        results = tuple(returned) if isinstance(returned, list | tuple) else (returned,)
        if not results or not all(isinstance(r, Scores | Sweep | PowerScores) for r in results):
            kinds = ", ".join(type(result).__name__ for result in results) or "nothing"
            raise TypeError(f"each run of a study must give a harness's result, but gave {kinds}")
        return cls({name: number_of(name, value) for name, value in values.items()}, results)

    @functools.cached_property
    def measurements(self) -> list[Measurement]:
        """Its figures. A measure that an earlier result has gets its own's number, as ``ber_2``."""
        measurements: list[Measurement] = []
        for number, result in enumerate(self.results, 1):
            taken = {one.measure for one in measurements}
            measurements += [
                one._replace(measure=f"{one.measure}_{number}") if one.measure in taken else one
                for one in result.measurements()
            ]
        return measurements

    @functools.cached_property
    def documents(self) -> list[dict[str, object]]:
        """Each result as its own file would hold it."""
        return [result.as_dict() | result.curves() for result in self.results]


class Study(Result):
    """The :class:`Result` of :func:`study`, or of a command that was given several values.

    Its rows are those of its runs, each led by the varied settings. A setting that has the name of
    a measure or a column, as ``aclr_db`` has, is called ``set_aclr_db`` in the rows and the pivots.

    Attributes:
        settings: Those that all runs share, if a command made the study.
        path: The JSON file that holds it, if any.
    """

    def __init__(
        self, runs: Sequence[StudyRun], settings: Row, seal: str | None, path: Path | None = None
    ) -> None:
        names = list(runs[0].values)
        self.runs = sorted(runs, key=lambda run: [run.values[name] for name in names])
        self.settings, self.path = settings, path
        self.seal = seal  # While it stays the same, the stored runs hold without a check.
        taken = {one.measure for run in runs for one in run.measurements}
        taken |= {key for run in runs for one in run.results for row in one.rows() for key in row}
        self._columns = {name: f"set_{name}" if name in taken else name for name in names}

    @property
    def values(self) -> dict[str, list[float]]:
        """Those of each varied setting, in rising order."""
        return {name: sorted({run.values[name] for run in self.runs}) for name in self._columns}

    def at(self, **values: float) -> Result | tuple[Result, ...]:
        """Return what one run gave, as in ``study.at(max_offset=0.2).figure("papr")``."""
        key = key_of({name: number_of(name, value) for name, value in values.items()})
        for run in self.runs:
            if key_of(run.values) == key:
                return run.results if len(run.results) > 1 else run.results[0]
        raise SettingError(f"the study has no run at {key or 'no values'}, but {self.values}")

    def pivot(self, measure: str | None = None, against: str | None = None) -> Pivot:
        """Return one measure for each designer and value: a paper's table, and its figure.

        Args:
            measure: A name from :meth:`panels`; the first by default.
            against: A varied setting, by default the first; a sweep's ``"snr_db"`` or
                ``"ebno_db"``; or another measure, for a trade-off with the values marked.
        """
        return Pivot(self.measurements(), measure or self.main_measures()[0], against)

    def crossings(self, rate: float, measure: str | None = None) -> Pivot:
        """Return the SNR for a rate against the first setting, by :meth:`Sweep.crossings`."""
        measurements = []
        for run in self.runs:
            for sweep in (result for result in run.results if isinstance(result, Sweep)):
                if measure is None or len(run.results) == 1 or measure in sweep.main_measures():
                    found = (crossing.measurement() for crossing in sweep.crossings(rate, measure))
                    measurements += self._placed(run, list(found))
        if not measurements:
            raise SettingError(
                "the SNR for a `rate` needs a study of ber or cfar with that measure"
            )
        return Pivot(measurements, measurements[0].measure, None)

    def rows(self) -> list[Row]:
        return [
            self._place(run) | row
            for run in self.runs
            for result in run.results
            for row in result.rows()
        ]

    def as_dict(self) -> dict[str, object]:
        runs = [
            {"values": run.values, "results": [result.as_dict() for result in run.results]}
            for run in self.runs
        ]
        return document("study") | {"settings": self.settings, "runs": runs}

    def curves(self) -> dict[str, object]:
        runs = [{"values": run.values, "results": run.documents} for run in self.runs]
        return {"seal": self.seal, "runs": runs}

    def measurements(self) -> list[Measurement]:
        # An SNR that only follows a setting is no axis of its own, and would part the curves.
        following = {key for key in ("snr_db", "ebno_db", "target_pfa") if self._follows(key)}
        return [
            one._replace(place={k: v for k, v in one.place.items() if k not in following})
            for run in self.runs
            for one in self._placed(run, run.measurements)
        ]

    def main_measures(self) -> list[str]:
        results = (result for run in self.runs for result in run.results)
        return list(dict.fromkeys(name for one in results for name in one.main_measures()))

    def parts(self) -> list[Table | str]:
        tables = (part for name in self.main_measures() for part in self.pivot(name).parts())
        return [*self.notes(), *tables]

    def notes(self) -> list[str]:
        """Return the sentences that hold for all runs.

        :meta private:
        """
        texts = (" ".join(note for one in run.results for note in one.notes()) for run in self.runs)
        first, *others = (re.split(r"(?<=\.)\s+", text.strip()) for text in texts)
        shared = (sentence for sentence in first if all(sentence in own for own in others))
        return [" ".join(dict.fromkeys(shared))]

    def panels(self) -> dict[str, Panel]:
        """Return each measure against the first setting, and for two main ones ``tradeoff``."""
        measurements, main = self.measurements(), self.main_measures()
        measures = dict.fromkeys([*main, *(one.measure for one in measurements)])
        panels = {name: Pivot(measurements, name, None).panel(name in main) for name in measures}
        if pair := _tradeoff(main):
            panels["tradeoff"] = Pivot(measurements, *pair).panel()._replace(title="The trade-off")
        return panels

    def __repr__(self) -> str:
        return f"Study({len(self.runs)} runs over {', '.join(self._columns)})"

    def _follows(self, key: str) -> bool:
        """Tell whether a key of the places differs between the runs, but never within one."""
        found = [
            {one.place[key] for one in run.measurements if key in one.place} for run in self.runs
        ]
        return all(len(values) == 1 for values in found) and len(set().union(*found)) > 1

    def _place(self, run: StudyRun) -> Row:
        return {column: run.values[name] for name, column in self._columns.items()}

    def _placed(self, run: StudyRun, measurements: Sequence[Measurement]) -> list[Measurement]:
        return [one._replace(place=self._place(run) | one.place) for one in measurements]


def study_of(content: dict, runs: Sequence[StudyRun], path: Path) -> Study:
    """Return the study of a file, if its runs fit together."""
    if (
        not runs
        or not runs[0].values
        or any(r.values.keys() != runs[0].values.keys() for r in runs)
    ):
        raise ValueError("its runs must all have values for the same settings")
    if len({key_of(run.values) for run in runs}) < len(runs):
        raise ValueError("two of its runs have the same values")
    return Study(runs, dict(content["settings"]), content.get("seal"), path)


def _tradeoff(measures: Sequence[str]) -> tuple[str, str] | None:
    """Return y and x: an error rate and Pd, or else the first two measures that are no rates."""
    errors = [name for name in measures if rate_of(name) in ("ber", "bler")]
    if errors and "pd" in measures:
        return errors[-1], "pd"
    others = [name for name in measures if not rate_of(name)]
    return (others[1], others[0]) if len(others) > 1 else None
