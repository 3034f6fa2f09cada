"""The arrays in a CSV file: what its columns are, by their names and their values."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .arrays import Found, are_labels, is_axis
from .names import is_beside_data, is_series, role, with_pairs
from .table import read_table


def find_in_text(path: Path, text: str | None = None) -> list[Found]:
    """Return the pairs of columns that a header names, or else the matrix of the data columns."""
    names, values, doubtful = read_table(path, text)
    if names is None or all(name.isdecimal() for name in names):
        counted = values.shape[1] > 1 and _counts(values[:, 0])
        note = "without its first column, which counts" if counted else ""
        matrix = _plain(values[:, int(counted) :])
        readings = [matrix, matrix[1:]] if doubtful else [matrix]
        return [Found.of("", reading, note) for reading in readings]
    if len(set(names)) < len(names) and any(map(role, names)):
        names = [f"{name}{names[:k].count(name)}" for k, name in enumerate(names)]
    columns = [Found.of(name, _plain(values[:, k : k + 1])) for k, name in enumerate(names)]
    paired = with_pairs(columns)
    pairs = paired[: len(paired) - len(columns)]
    if is_series([pair.name for pair in pairs]):
        matrix = np.hstack([pair.load() for pair in pairs])
        pairs = [Found.of("", matrix, f"with columns {pairs[0].note}")]
    named = [replace(column, offered=False) for column in columns]
    return [*(pairs or [_matrix(path, columns, values)]), *named]


def _matrix(path: Path, columns: list[Found], values: NDArray) -> Found:
    names = [column.name for column in columns]
    data = [k for k in range(len(names)) if not _is_index(columns[k], names)]
    if not data:
        raise ValueError(
            f"{path} has numbers only in {', '.join(names)}, which is no column of symbols"
        )
    if is_series([names[k] for k in data]):
        kept = data
    elif kept := [k for k in data if columns[k].is_complex]:
        if {"I", "Q"} <= {role(name) for name in names}:
            raise ValueError(f"{path} has complex numbers in its I and Q columns")
    else:
        kept = data
        for name in (names[k] for k in kept):
            alone = re.fullmatch("i|q|mag.*", name.lower(), re.S) or role(name) in ("Q", "phase")
            if alone or (len(kept) == 2 and role(name) == "magnitude"):
                wanted = "I and Q" if role(name) in ("I", "Q") else "magnitude and phase"
                raise ValueError(f"{path} has a column {name}, but needs both {wanted}")
    dropped = [name or "the index" for k, name in enumerate(names) if k not in kept]
    matrix = values[:, kept] if dropped else values
    return Found.of("", _plain(matrix), f"without {', '.join(dropped)}" if dropped else "")


def _is_index(column: Found, names: list[str]) -> bool:
    """Tell an index or a time by its values, and by its name where those leave doubt."""
    values = column.load().ravel()
    if column.is_complex or not column.name:
        return not column.is_complex and column.name == names[0]
    if sum(is_series([column.name, name]) for name in names) > 1:
        return False
    steps = np.diff(values)
    ordered = (steps >= 0).all() or (steps == 1).mean() >= 0.5 or are_labels(values)
    return (_counts(values) and len(names) > 1) or (is_beside_data(column.name) and bool(ordered))


def _plain(values: NDArray) -> NDArray:
    return values if np.iscomplexobj(values) and values.imag.any() else values.real


def _counts(column: NDArray) -> bool:
    """Tell whether a column numbers the rows, or is too long a ramp to be symbols."""
    column = _plain(column)
    numbering = column[0] in (0, 1) and (np.diff(column) == 1).all()
    return is_axis(column) and (len(column) > 8 or bool(numbering))
