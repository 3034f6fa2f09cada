"""A constellation's points in a file, with any labels."""

import logging
from pathlib import Path

import torch

from torch_afdm.waveform.alphabets import is_size
from torch_afdm.waveform.constellation import Constellation, exact_points
from .captures import split_source, stream_among
from .containers import find_arrays, is_text
from .labelled import split_arrays, split_text
from .labels import chosen


def read_constellation(source: str) -> Constellation:
    """Return the constellation of a name such as ``16qam``, or of ``FILE`` or ``FILE:NAME``."""
    if not is_points_file(source):
        return Constellation(source)
    path, variable = split_source(source)
    if is_text(path):
        arrays, candidates = split_text(path)
    else:
        arrays, candidates = split_arrays(path, find_arrays(path, None, everything=True))
    points = stream_among(arrays, source)
    if is_size(len(points)) and (labels := chosen(path, candidates, len(points), variable)):
        logging.getLogger(__name__).info("took the labels in %s from %s", path, labels.name)
        points = points[torch.tensor(labels.values).argsort()]
    try:
        constellation = Constellation(points)
    except ValueError as error:
        raise ValueError(f"{source} holds no constellation: {error}") from None
    constellation.name = source
    return constellation


def is_points_file(source: str) -> bool:
    """Tell a file from a name, which has no ending."""
    return "." in source


def write_constellation(constellation: Constellation, path: Path) -> None:
    """Write a CSV file with the columns I and Q."""
    points = exact_points(constellation).tolist()
    path.write_text("I,Q\n" + "".join(f"{z.real!r},{z.imag!r}\n" for z in points))
