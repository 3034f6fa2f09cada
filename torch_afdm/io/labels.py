"""What a constellation's labels say, in whatever form they are written."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .cells import parse_number
from .names import words

_NAMES = {"label", "labels", "bits", "gray", "grey", "binary", "mapping"}
_PREFIX = re.compile(r"0([bx])|\d*'([bhd])")  # as in 0b011, 0xC and Verilog's 4'hC
_WORD = re.compile(r"0[bx][\da-f]+|[01]( ?[01])+")
_BASES = {"b": 2, "x": 16, "h": 16, "d": 10}


class Candidate(NamedTuple):
    """A text for each point, which may be its label."""

    name: str
    cells: list[str]
    meant: bool = False  # whether its form alone shows that it is meant as labels


class Labels(NamedTuple):
    """Each point's label, from 0."""

    name: str
    values: list[int]
    from_bits: bool


def is_label_name(name: str) -> bool:
    """Tell whether a column or a variable has a name that labels have."""
    return bool(_NAMES & set(words(name)))


def looks_like_labels(candidate: Candidate) -> bool:
    """Tell whether a name or a way of writing shows labels, so that a fault in them matters."""
    cells = [cell.lower() for cell in candidate.cells if cell]
    written = all(map(_WORD.fullmatch, cells)) and any(cell[0] == "0" for cell in cells)
    return candidate.meant or written or is_label_name(candidate.name)


def labels_in(candidate: Candidate) -> Labels | None:
    """Return the reading in which each point has a label of its own, if there is one.

    Numbers may count from 0 or from 1. Bits have the most significant first.
    """
    count = len(candidate.cells)
    for base in (10, 2, 16):
        with contextlib.suppress(ValueError):
            values = [_value(cell, base) for cell in candidate.cells]
            first = min(values)
            if first in (0, 1) and sorted(values) == list(range(first, first + count)):
                return Labels(candidate.name, [value - first for value in values], base == 2)
    return None


def chosen(path: Path, candidates: Sequence[Candidate], count: int, points: str) -> Labels | None:
    """Return the labels of so many points, or None if a point's label is its place.

    ``points`` is the name of their variable, if the user gave one.
    """
    fitting = [candidate for candidate in candidates if len(candidate.cells) == count]
    if struct := points.rpartition(".")[0]:  # The fields of other structs are for other points.
        fitting = [one for one in fitting if one.name.rpartition(".")[0] in (struct, "")]
    found = []
    for candidate in fitting:
        meant = candidate.meant or is_label_name(candidate.name)
        if (labels := labels_in(candidate)) is None:
            if looks_like_labels(candidate):
                raise ValueError(
                    f"{path} has labels in {candidate.name}, but those do not give each of the "
                    f"{count} points a number of its own from 0 to {count - 1}"
                )
        elif meant or labels.values != list(range(count)):  # Anything else only counts the rows.
            found.append(labels)
    # Bits may be written in either order, as MATLAB's de2bi has it. Numbers leave no doubt.
    found.sort(key=lambda labels: labels.from_bits)
    for other in found[1:]:
        same = [other.values, _mirrored(other.values)] if other.from_bits else [other.values]
        if found[0].values not in same:
            raise ValueError(
                f"{path} has labels in {found[0].name} and others in {other.name}: keep one of them"
            )
    return next(iter(found), None)


def _value(cell: str, base: int) -> int:
    """Return a cell's whole number, in a base unless it names its own."""
    text = cell.lower().strip("\"'[](){}= ")
    if prefix := _PREFIX.match(text):
        with contextlib.suppress(ValueError):  # 0b alone is hexadecimal.
            return int(text[prefix.end() :], _BASES[prefix[1] or prefix[2]])
    if base != 16 and isinstance(number := parse_number(text), float) and number.is_integer():
        text = str(int(number))  # A spreadsheet writes 0011 as 11, or as 11.0.
    return int(re.sub(r"[\s,;_]", "", text) if base == 2 else text, base)


def _mirrored(values: list[int]) -> list[int]:
    width = len(values).bit_length() - 1
    return [int(f"{value:0{width}b}"[::-1], 2) for value in values]
