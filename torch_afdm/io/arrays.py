"""An array that a file holds, before anything is known of what it means."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]
# Of any array that is held whole: 2 GiB as complex128. A .npy file is read in chunks instead.
MAX_VALUES = 2**27


@dataclass(frozen=True)
class Found:
    """A numeric array in a file."""

    name: str  # what --variable calls it; empty for the file's only content
    shape: Shape
    is_complex: bool
    load: Callable[[], NDArray]  # A mapped file is mapped anew, which frees the pages read before.
    note: str = ""  # how it was put together, for the report
    offered: bool = True  # False for a part of another, which is taken only when it is named
    scale: float = 1.0  # by which the values that ``load`` gives are still to be multiplied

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


def check_values(path: str | Path, count: int) -> None:
    """Refuse an array that is too large to hold, before it is read."""
    if count > MAX_VALUES:
        raise ValueError(
            f"{path} has {count:,} values, past the limit of {MAX_VALUES:,} for what is held in "
            "memory; design reads a .npy file of any size"
        )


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
