"""A constellation's points in a file, in the order of their labels."""

from pathlib import Path

import numpy as np

from torch_afdm.waveform.constellation import Constellation, exact_points
from .arrays import are_labels
from .captures import read_samples, split_source
from .containers import find_arrays
from .names import role


def read_constellation(source: str) -> Constellation:
    """Return the constellation of a name such as ``16qam``, or of ``FILE`` or ``FILE:NAME``."""
    if not is_points_file(source):
        return Constellation(source)
    points = read_samples(source)
    try:
        constellation = Constellation(points)
    except ValueError as error:
        raise ValueError(f"{source} holds no constellation: {error}") from None
    _check_order(split_source(source)[0], len(points))
    constellation.name = source
    return constellation


def is_points_file(source: str) -> bool:
    """Tell a file from a name, which has no ending."""
    return "." in source


def write_constellation(constellation: Constellation, path: Path) -> None:
    """Write a CSV file with the columns I and Q."""
    points = exact_points(constellation).tolist()
    path.write_text("I,Q\n" + "".join(f"{z.real!r},{z.imag!r}\n" for z in points))


def _check_order(path: Path, count: int) -> None:
    """Refuse a file whose own labels say that its points lie in another order."""
    for array in find_arrays(path, None):
        if array.size == count and array.name and not (array.is_complex or role(array.name)):
            values = array.load().ravel()
            if (
                are_labels(values)
                and len(set(values)) == count
                and (values != np.sort(values)).any()
            ):
                raise ValueError(
                    f"{path} has {array.name}, which looks like labels that are not in order. "
                    "A point's label is its place in the file: sort the points by their labels"
                )
