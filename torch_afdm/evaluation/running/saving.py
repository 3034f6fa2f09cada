"""Saving a result again and again, while it grows."""

import math
import time
from collections.abc import Callable
from pathlib import Path

from ..results.base import Result, writers
from ..results.files import result_files

# A figure takes longer to draw than a point with many errors takes to measure.
_REDRAW_S = 10.0


class Saves:
    """Says what to write to a JSON file and beside it, with the view that an output asks for."""

    def __init__(self, path: Path, output: str | Path) -> None:
        self._view = path.with_suffix(result_files(output)[2].suffix)
        self._drawn_at = -math.inf

    def writers(self, result: Result, is_last: bool) -> dict[Path, Callable[[Path], None]]:
        """Return what writes each file. Between the first and the last time, the view may wait."""
        files = writers(result, self._view)
        if is_last or time.monotonic() >= self._drawn_at + _REDRAW_S:
            self._drawn_at = time.monotonic()
        else:
            del files[self._view]
        return files
