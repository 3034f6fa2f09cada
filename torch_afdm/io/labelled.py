"""Parting a constellation's points from what may be their labels, in a table or among arrays."""

import itertools
import re
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torch_afdm.arguments.warning import warn
from torch_afdm.waveform.alphabets import MAX_POINTS, is_size
from .arrays import Found
from .cells import Piece, parse_number, read_pieces
from .labels import Candidate, is_label_name, labels_in, looks_like_labels
from .names import role
from .text import find_in_text

Parted = tuple[list[Found], list[Candidate]]  # the arrays that may be points, and the rest
# The values in the largest array that may hold labels, as bits beside I, Q and a few more.
_MOST_VALUES = 16 * MAX_POINTS
_BIT_NAME = re.compile(r"(b|bit)[-_ ]?\d+", re.IGNORECASE)
_CELL = re.compile(r"(.+)(\{\d+\}|\._\d+)")  # as MATLAB and Octave name the parts of a cell array


def split_text(path: Path) -> Parted:
    """Part a text file. The columns without labels are read as any table is."""
    first, *more = list(itertools.islice(read_pieces(path), 2)) or [Piece(1, "")]
    for delimiter in "" if more else ";\t|, ":
        if (table := _table(first, delimiter)) is None:
            continue
        kept, candidates = _split_columns(table)
        if candidates:
            rows = zip(*([table[k].name, *table[k].cells] for k in kept), strict=True)
            text = "\n".join(";".join(row) + ";" for row in rows if any(row))
            return find_in_text(path, text), candidates
    arrays = find_in_text(path)  # The points may lie along a row.
    points, candidates = split_arrays(path, [array for array in arrays if array.offered])
    return [*points, *(array for array in arrays if not array.offered)], candidates


def split_arrays(path: Path, arrays: Sequence[Found]) -> Parted:
    """Part a file's arrays, of which one may also be a matrix with both."""
    small = [array for array in arrays if array.size <= _MOST_VALUES]
    if any(not array.size and array.load().dtype.kind == "U" for array in small):
        warn(
            f"{path} holds a MATLAB string or table, which cannot be read: if that has the labels, "
            "save them as numbers or with char"
        )
    points, candidates = [], list(_cell_arrays(small))
    for array in arrays:
        values = array.load() if array.size <= _MOST_VALUES else np.empty(0)
        # A file's only array holds the points, and so do I and Q, whatever they look like.
        alone = all(other.name == array.name for other in arrays)
        own = [] if alone or role(array.name) else list(_readings(array.name, values))
        if any(map(labels_in, own)):
            array = replace(array, offered=array.offered and not is_label_name(array.name))
        elif parted := _split_matrix(values):
            array, own = Found.of(array.name, parted[0]), parted[1]
        candidates += own
        if values.dtype.kind not in "SU":
            points.append(array)
    return points, candidates


def _table(piece: Piece, delimiter: str) -> list[Candidate] | None:
    """Return the columns, if a delimiter gives a table with as many rows as points can be."""
    rows = list(piece.rows(delimiter))
    data = [row for row in rows if not row.commented and any(map(_is_number, row.cells))]
    if not data:
        return None
    width = statistics.mode(len(row.cells) for row in reversed(data))
    data = list(itertools.dropwhile(lambda row: len(row.cells) != width, data))  # titles
    first = [cell for cell in data[0].cells if cell]
    if not is_size(len(data)) and first == list(map(str, range(len(first)))):
        rows = data = data[1:]  # pandas numbers the columns, which gives them no names.
    if not is_size(len(data)) or any(len(row.cells) > width for row in data):
        return None
    titles = (row.cells for row in reversed(rows) if row.line < data[0].line)
    header = next((cells for cells in titles if len(cells) == width), [""] * width)
    columns = itertools.zip_longest(*(row.cells for row in data), fillvalue="")
    return [Candidate(name, list(cells)) for name, cells in zip(header, columns, strict=True)]


def _is_number(cell: str) -> bool:
    return bool(re.search(r"\d", cell)) and parse_number(cell) is not None


def _split_columns(table: list[Candidate]) -> tuple[list[int], list[Candidate]]:
    """Return the places of the columns that hold no labels, and what the others hold."""
    width = len(table[0].cells).bit_length() - 1
    free = {k: column for k, column in enumerate(table) if not role(column.name)}
    free = {k: column._replace(name=column.name or f"column {k + 1}") for k, column in free.items()}
    bits = _bit_columns(free, width)
    whole = [k for k in free if labels_in(free[k]) or looks_like_labels(free[k])]
    whole = [k for k in whole if k not in bits]
    kept = [k for k in range(len(table)) if k not in (*bits, *whole)]
    values = (parse_number(cell) for k in kept for cell in table[k].cells)
    # Without a header, I or Q itself may look like labels.
    if len(kept) < 2 and not any(isinstance(value, complex) for value in values):
        return list(range(len(table))), []
    candidates = [free[k] for k in whole]
    if bits:
        rows = zip(*(free[k].cells for k in bits), strict=True)
        name = ", ".join(free[k].name for k in bits)
        candidates.append(Candidate(name, [" ".join(map(_plain, row)) for row in rows], True))
    return kept, candidates


def _bit_columns(columns: dict[int, Candidate], width: int) -> list[int]:
    """Return the places of a label's bits. Another column, such as a ring's, may be 0 or 1 too."""
    if named := [k for k, column in columns.items() if _BIT_NAME.fullmatch(column.name)]:
        # Standards count b0, b1, ... from the first bit, and others count down to the last.
        number = {k: int(re.sub(r"\D", "", columns[k].name)) for k in named}
        rising = sorted(named, key=number.__getitem__)
        return named if named == rising else rising[::-1]
    for test in (_are_bits, _are_mostly_bits):
        binary = [k for k in columns if test(columns[k].cells)]
        series = defaultdict(list)
        for k in binary:
            series[re.sub(r"\d+", "", columns[k].name)].append(k)
        for places in (binary, *series.values()):
            if len(places) == width > 1:
                return places
    return []


def _are_bits(cells: list[str]) -> bool:
    return set(map(_plain, cells)) == {"0", "1"}


def _are_mostly_bits(cells: list[str]) -> bool:
    """Tell bits with a typing error. A coordinate that is mostly 0 and 1 has a negative value."""
    bits = [cell for cell in cells if _plain(cell) in ("0", "1")]
    signed = any(cell.startswith("-") for cell in cells)
    return _are_bits(bits) and len(bits) >= 0.75 * len(cells) and not signed


def _plain(cell: str) -> str:
    """Return a whole number or a truth value as digits, and anything else as it is."""
    number = {"false": 0.0, "true": 1.0}.get(cell.lower(), parse_number(cell))
    return str(int(number)) if isinstance(number, float) and number.is_integer() else cell


def _cells(values: NDArray) -> list[str]:
    if np.iscomplexobj(values) and not values.imag.any():
        values = values.real
    return values.astype(str).tolist()


def _readings(name: str, values: NDArray) -> Iterator[Candidate]:
    """Yield an array as one label for each value, and as bits if it has as many as labels do."""
    if values.dtype.kind in "SU" and values.size == 1:  # as a column of dec2hex may be stored
        [text] = _cells(values.ravel())
        yield Candidate(name, text.split() if " " in text else list(text))
    if np.iscomplexobj(values) or values.size < 2:
        return
    count, cells = max(values.shape), _cells(values.ravel())
    if values.dtype.kind in "SU" or not _are_bits(cells) or values.size == 2:
        if count == values.size:
            yield Candidate(name, cells)
        return
    for width in range(2, MAX_POINTS.bit_length()):
        if values.size == width * 2**width and count in (2**width, values.size):
            rows = values.T if values.shape[-1] == 2**width else values
            bits = rows.reshape(-1, width).astype(int).astype(str)
            yield Candidate(name, [" ".join(row) for row in bits])


def _split_matrix(values: NDArray) -> tuple[NDArray, list[Candidate]] | None:
    """Part a matrix that has labels beside the points, along its columns or its rows."""
    just_points = 2 in values.shape and not np.iscomplexobj(values)
    if values.ndim != 2 or values.dtype.kind not in "iufc" or just_points:
        return None
    for matrix in (values, values.T):
        if is_size(len(matrix)) and 1 < matrix.shape[1] <= 16:
            kept, candidates = _split_columns([Candidate("", _cells(row)) for row in matrix.T])
            if candidates and len(kept) <= 2:
                points = matrix[:, kept]
                return points if len(kept) == 1 else points.real, candidates
    return None


def _cell_arrays(arrays: Sequence[Found]) -> Iterator[Candidate]:
    """Yield the cell arrays that hold a text, a number or some bits for each point."""
    groups = defaultdict(list)
    for array in arrays:
        if (cell := _CELL.fullmatch(array.name)) and not array.is_complex:
            groups[cell[1]].append(" ".join(map(_plain, _cells(array.load().ravel()))))
    return (Candidate(name, cells) for name, cells in groups.items())
