"""How far a sweep has come: a bar on a terminal, and elsewhere a line now and then."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from tqdm import tqdm

_INTERVAL_S = 30.0


class Progress:
    """That of a sweep with so many points left, each of up to so many blocks."""

    def __init__(self, kind: str, points: int, blocks: int, shown: bool) -> None:
        self.kind, self.points, self.blocks, self.shown = kind, points, blocks, shown
        self._begun = self._told = time.monotonic()
        self._finished = 0

    @contextmanager
    def point(self, snr_db: float | None) -> Iterator[Callable[[int], None]]:
        """Yield the function that counts a point's blocks."""
        where = "noise alone" if snr_db is None else f"{round(snr_db, 4):g} dB"
        title = f"{self.kind}, point {self._finished + 1} of {self.points}, {where}"
        done = 0

        def advance(blocks: int) -> None:
            nonlocal done
            done += blocks
            bar.update(blocks)
            if self.shown and bar.disable and (now := time.monotonic()) >= self._told + _INTERVAL_S:
                self._told = now
                taken = timedelta(seconds=round(now - self._begun))
                text = f"{title}: {done:,} of at most {self.blocks:,} blocks, after {taken}"
                logging.getLogger(__name__).warning(text)

        hidden = None if self.shown else True
        with tqdm(None, title, self.blocks, False, unit="block", disable=hidden) as bar:
            yield advance
        self._finished += 1
