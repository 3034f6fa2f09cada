"""An array that a file holds, before anything is known of what it means."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Found:
    """A numeric array in a file.

    Attributes:
        name: What ``--variable`` calls it; empty for the file's only content.
        shape: Its shape.
        is_complex: Whether its values are.
        load: Returns it. A mapped file is mapped anew, which lets go of the pages read before.
        note: How it was put together, for the report.
        offered: False if it is a part of another, and is taken only when it is named.
    """

    name: str
    shape: Shape
    is_complex: bool
    load: Callable[[], NDArray]
    note: str = ""
    offered: bool = True

    @classmethod
    def of(cls, name: str, array: NDArray, note: str = "", offered: bool = True) -> Self:
        """Wrap an array that is in memory."""
        return cls(name, array.shape, np.iscomplexobj(array), lambda: array, note, offered)

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    def __str__(self) -> str:
        return f"{self.name} {list(self.shape)}".strip()


def is_axis(values: NDArray) -> bool:
    """Tell whether a real vector only rises or only falls, as times and frequencies do."""
    if values.size < 3 or values.size not in values.shape or np.iscomplexobj(values):
        return False
    steps = np.diff(values.ravel()[:65536].astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def are_labels(values: NDArray) -> bool:
    """Tell whether real values are whole, never negative and not all alike, as indices are."""
    if np.iscomplexobj(values) or not values.size:
        return False
    return bool(0 <= values.min() < values.max() and not (values % 1).any())
