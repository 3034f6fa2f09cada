"""The result that a stored document holds, by its kind."""

from collections.abc import Callable
from pathlib import Path

import torch_afdm.arguments.check as check
from torch_afdm.migrations import upgraded_results
from .base import Result
from .checks import check_rows
from .files import check_format
from .powers import PowerScores
from .reproduction import Reproduction
from .scores import scores_of
from .studies import Study, StudyRun, study_of
from .sweeps import sweep_of


def result_of(content: dict, path: Path) -> Result:
    """Return the checked result of a document in today's form."""
    kind = check.choice("its kind", content["format"].removeprefix("torch-afdm "), _READERS)
    result = _READERS[kind](content, path)
    check_rows(result.rows())
    result.table()  # It fails on text for a number.
    return result


def _study_of(content: dict, path: Path) -> Study:
    runs = []
    for run in content["runs"]:
        results = []
        for document in run["results"]:
            check_format(document, path)
            results.append(result_of(upgraded_results(document, path), path))
        runs.append(StudyRun.of(run["values"], results))
    return study_of(content, runs, path)


_READERS: dict[str, Callable[[dict, Path], Result]] = {
    "ber": sweep_of,
    "cfar": sweep_of,
    "compare": scores_of,
    "power": PowerScores.of,
    "reproduce": Reproduction.of,
    "study": _study_of,
}
