"""What the harnesses return, with its tables, figures and files. Pickles name this module."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from .base import Result
from .checks import check_rows
from .files import reading, sibling
from .maps import RadarMap
from .powers import PowerScore, PowerScores
from .reproduction import Reproduction
from .scores import Score, Scores, scores_of
from .sweeps import Point, Sweep, sweep_of

__all__ = ["Point", "PowerScore", "PowerScores", "RadarMap", "Score", "Scores", "Sweep"]
_READERS: dict[str, Callable[[dict, Path], Result]]
_READERS = {"ber": sweep_of, "cfar": sweep_of, "compare": scores_of, "power": PowerScores.of}
_READERS["reproduce"] = Reproduction.of


def load_results(path: str | Path) -> Any:
    """Return the :class:`Result` that a harness or its command saved, in any release.

    That of ``reproduce`` is also a dictionary of the rows of numbers behind each figure.

    Args:
        path: The JSON file, or the common name of a result's files.
    """
    path = Path(path) if Path(path).suffix.lower() == ".json" else sibling(path, ".json")
    with reading(path) as content:
        kind = content["format"].removeprefix("torch-afdm ")
        result = _READERS[kind](content, path)
        check_rows(result.rows())
        result.table()  # It fails on text for a number.
        return result
