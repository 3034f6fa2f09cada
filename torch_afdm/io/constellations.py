"""A constellation's points in a file, in the order of their labels."""

from pathlib import Path

import numpy as np

from torch_afdm.waveform.constellation import Constellation, exact_points
from .arrays import Found, are_labels
from .captures import split_source, stream_among
from .containers import find_arrays
from .names import role


def read_constellation(source: str) -> Constellation:
    """Return the constellation of a name such as ``16qam``, or of ``FILE`` or ``FILE:NAME``."""
    if not is_points_file(source):
        return Constellation(source)
    path = split_source(source)[0]
    arrays = find_arrays(path, None)
    points = stream_among(arrays, source)
    try:
        constellation = Constellation(points)
    except ValueError as error:
        raise ValueError(f"{source} holds no constellation: {error}") from None
    if labels := next((array for array in arrays if _reorders(array, len(points))), None):
        raise ValueError(
            f"{path} has {labels.name}, which looks like labels that are not in order. "
            "A point's label is its place in the file: sort the points by their labels"
        )
    constellation.name = source
    return constellation


def is_points_file(source: str) -> bool:
    """Tell a file from a name, which has no ending."""
    return "." in source


def write_constellation(constellation: Constellation, path: Path) -> None:
    """Write a CSV file with the columns I and Q."""
    points = exact_points(constellation).tolist()
    path.write_text("I,Q\n" + "".join(f"{z.real!r},{z.imag!r}\n" for z in points))


def _reorders(array: Found, count: int) -> bool:
    """Tell whether an array labels so many points in another order than the file's."""
    if array.size != count or not array.name or array.is_complex or role(array.name):
        return False
    values = array.load().ravel()
    distinct = are_labels(values) and len(set(values)) == count
    return distinct and not np.array_equal(values, np.sort(values))
