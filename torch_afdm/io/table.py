"""The table of numbers in a text file, between its titles, headers and remarks."""

import cmath
import io
import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import check_values
from .cells import Piece, Row, find_delimiter, parse_number, read_pieces
from .names import is_beside_data, is_series, role

_DECIMAL = re.compile(r"[-+(]*\d*[.,]\d+(?![\d./ :])")  # but not a date or "3.5 GHz"
_REMARK = re.compile(r"$|[^\W\d].*|.*\d[-/.]\d+[-/.]\d.*|\d+:\d\d.*")  # blank, words, dates, times
_SETTING = re.compile(r"[\[(]?[^\W\d_][\w\s]")
_SAMPLE = 50  # rows, and cells of a row


class Columns(NamedTuple):
    """The columns of a file that hold numbers."""

    names: list[str] | None  # None without a header
    values: NDArray  # [rows, columns]
    doubtful: bool  # whether the first row may be the column numbers that pandas writes


def read_table(path: Path, text: str | None = None) -> Columns:
    """Read a file, or a text in its place. NumPy parses what keeps to its first lines' form."""
    pieces = read_pieces(path) if text is None else iter([Piece(1, text)])
    first = next(pieces, Piece(1, ""))
    delimiter = find_delimiter(path, first)
    rows = first.rows(delimiter)
    titles: list[Row] = []
    imaginary = bool(re.search(r"[-\d][ij]\b", first.text))
    below = 0
    last_setting = _last_line_for_settings(first, delimiter)
    for row in rows:
        if not row.commented and row.line <= last_setting and _is_setting(row, titles):
            below = len(titles) + 1
        elif not row.commented and (
            _is_data(row.cells, imaginary) or _is_faulty(row, titles[below:])
        ):
            break
        titles.append(row)
    else:
        raise ValueError(f"{path} holds no numbers")
    known = [title.cells for title in titles]
    data = (other for other in rows if not other.commented and other.cells not in known)
    sample = [row, *itertools.islice(data, _SAMPLE)]
    doubtful = len(sample) > 1 and [parse_number(c) for c in row.cells[:3]] in ([0], [0, 1])
    # Unlike its header, the values that pandas writes keep a point or brackets.
    styled = re.search(r"\.0\b|\(", " ".join(c for other in sample for c in other.cells[:3]))
    if doubtful and styled and row.cells[0] == "0":
        titles, sample, doubtful = [*titles, row], sample[1:], False
    form = _Form.of(path, delimiter, titles, below, sample)
    body = Piece(sample[0].line, first.text.split("\n", sample[0].line - 1)[-1])
    parts, count = [], 0
    for piece in itertools.chain([body], pieces):
        parts.append(fast if (fast := form.parse_regular(piece)) is not None else form.parse(piece))
        check_values(path, (count := count + parts[-1].size) // 2)
    names = form.header and [form.header[column] for column in form.columns]
    return Columns(names, np.concatenate(parts), doubtful)


def _last_line_for_settings(piece: Piece, delimiter: str) -> float:
    """Rows of numbers may have a label, as a setting has its name. Only a header parts them."""
    last = Piece(0, "\n".join(piece.text.rsplit("\n", _SAMPLE)[-_SAMPLE:])).rows(delimiter)
    if any(parse_number(row.cells[0]) is not None for row in last if not row.commented):
        return math.inf
    first = itertools.islice(piece.rows(delimiter), 4 * _SAMPLE)
    return next((row.line for row in first if _names_parts(row)), 0)


def _is_setting(row: Row, titles: list[Row]) -> bool:
    """Tell an instrument's setting, a name and a few numbers, from a row with a fault."""
    name, *cells = row.cells[:_SAMPLE]
    numbers = sum(parse_number(cell) is not None for cell in cells if re.search(r"\d", cell))
    headed = titles and _names_parts(titles[-1]) and len(titles[-1].cells) == len(row.cells)
    named = _SETTING.match(name) and parse_number(name) is None
    return bool(named and 0 < numbers <= 4 and not headed and not _counts(cells))


def _names_parts(title: Row) -> bool:
    roles = {role(cell) for cell in title.cells}
    return {"I", "Q"} <= roles or {"magnitude", "phase"} <= roles


def _is_data(cells: list[str], imaginary: bool) -> bool:
    """Tell a row of numbers, even one with a fault, from a title or a header."""
    if _counts(cells):
        return False
    filled = [cell for cell in cells if cell][:_SAMPLE]
    # A bare i is a name, unless the file has other imaginary numbers.
    cells = [cell for cell in filled if imaginary or not cell.isalpha() or len(cell) > 1]
    numbers = sum(parse_number(cell) is not None for cell in cells)
    return 2 * numbers > len(filled) or any(_DECIMAL.match(cell) for cell in filled)


def _is_faulty(row: Row, titles: list[Row]) -> bool:
    """Tell a first row that is mostly not numbers from a header: it has some, and follows one."""
    with_digits = (cell for cell in row.cells[:_SAMPLE] if re.search(r"\d", cell))
    numbers = [cell for cell in with_digits if parse_number(cell) is not None]
    headed = titles and not titles[-1].commented and len(titles[-1].cells) == len(row.cells) > 1
    if headed and numbers and titles[-1].line == row.line - 1 and not _counts(row.cells):
        return any(map(role, titles[-1].cells)) or any(map(is_beside_data, titles[-1].cells))
    return any(isinstance(parse_number(cell), complex) for cell in numbers)


def _counts(cells: list[str]) -> bool:
    """Tell whether cells number the columns, as pandas writes them after any blank ones."""
    filled = [cell for cell in cells if cell]
    first = int(filled[0] == "1")
    counting = all(cell == str(k) for k, cell in enumerate(filled, first))
    return counting and (len(filled) > 2 or not (cells[0] or first))


@dataclass
class _Form:
    """What the rows of a file have in common."""

    path: Path
    delimiter: str
    titles: list[list[str]]  # which may come again, between pages
    header: list[str] | None
    columns: list[int]  # that hold numbers
    first: Row
    is_complex: bool

    @classmethod
    def of(
        cls, path: Path, delimiter: str, titles: list[Row], below: int, sample: list[Row]
    ) -> "_Form":
        """The first ``below`` titles end with an instrument's last setting."""
        width = len(sample[0].cells)
        header = _header(titles, below, max(len(row.cells) for row in sample))
        columns = []
        for column in range(len(header) if header else width):
            cells = ["".join(row.cells[column : column + 1]) for row in sample]
            name = header[column] if header else None
            numeric = [parse_number(cell) is not None for cell in cells]
            remark = not any(numeric) and (header or all(map(_REMARK.fullmatch, cells)))
            mixed = header and not all(numeric) and not is_series(header[1:])
            beside = mixed and is_beside_data(name or "")
            # A blank column between numbers is a fault, and so is text under the name of a part.
            blank = not any(cells) and (name.isdecimal() if name else 0 < column < width)
            faulty = blank or role(name or "")
            if faulty or not (remark or beside):
                columns.append(column)
        values = (parse_number(cell) for row in sample for cell in row.cells[: 4 * _SAMPLE])
        is_complex = any(isinstance(value, complex) for value in values)
        known = [title.cells for title in titles]
        return cls(path, delimiter, known, header, columns or [0], sample[0], is_complex)

    def parse_regular(self, piece: Piece) -> NDArray | None:
        """Return a piece's numbers by NumPy's parser, or None if anything in it is irregular."""
        text = piece.text
        delimiter = self.delimiter
        width = len(self.first.cells)
        if delimiter != "," and "," in text:
            text = text.replace(",", ".")
        if self.is_complex:
            for old, new in (("im", "j"), ("i", "j"), (" + ", "+"), (" - ", "-"), ("+-", "-")):
                text = text.replace(old, new)
            if text.count("(") > text.count("j"):
                return None
        if delimiter != " " and f"{delimiter}\n" in text[:65536]:
            text = text.replace(f"{delimiter}\n", "\n")
        some = self.columns != list(range(width))
        if not text or text.isspace() or (self.header and width > len(self.header)):
            return None
        try:
            values = np.loadtxt(
                io.StringIO(text),
                complex if self.is_complex else float,
                comments=None,
                delimiter=None if delimiter == " " else delimiter,
                usecols=self.columns if some else None,
                ndmin=2,
                quotechar='"',
            )
        except ValueError:
            return None
        # With chosen columns, NumPy does not see that a row is too long.
        uneven = some and text.count(delimiter) != len(values) * (width - 1)
        regular = not uneven and values.shape[1] == len(self.columns) and np.isfinite(values).all()
        return values if regular and (some or not self._repeats_title(values)) else None

    def parse(self, piece: Piece) -> NDArray:
        """Return a piece's numbers cell by cell, or name the first fault."""
        rows = (row for row in piece.rows(self.delimiter) if not row.commented)
        values = [self._numbers(row) for row in rows if row.cells not in self.titles]
        return np.array(values).reshape(-1, len(self.columns))

    def _repeats_title(self, values: NDArray) -> bool:
        numeric = (title for title in self.titles if all(cell.isdecimal() for cell in title))
        rows = [np.array(title, float) for title in numeric if len(title) == values.shape[1] > 2]
        return any((values == row).all(1).any() for row in rows)

    def _numbers(self, row: Row) -> list[float | complex]:
        place = f"{self.path}, line {row.line}"
        count = len(row.cells)
        usual = len(self.first.cells)
        if self.header and count > len(self.header):
            raise ValueError(
                f"{place}: there are more cells than the header has; "
                "decimal commas need semicolons between the cells"
            )
        if not self.header and not self.columns[-1] < count <= usual:
            raise ValueError(
                f"{place}: there are {count} cells, but line {self.first.line} has {usual}"
            )
        values = []
        for column in self.columns:
            cell = row.cells[column] if column < count else ""
            if (value := parse_number(cell)) is None or not cmath.isfinite(value):
                what = "a number" if value is None else "finite: NaN and infinity are refused"
                raise ValueError(f"{place}, cell {column + 1}: {cell[:40]!r} is not {what}")
            values.append(value)
        return values


def _header(titles: list[Row], below: int, width: int) -> list[str] | None:
    """Return the line above the numbers that names their columns, if any does."""
    for title in reversed(titles):
        if _names_parts(title) and not (title.commented and len(title.cells) != width):
            return title.cells
    # Settings whose values are words may follow those with numbers, so only the last line counts.
    for title in reversed(titles[below:][-1:] if below else titles):
        # The last columns may be blank, if the line is plainly a header.
        plain = not title.commented and any(is_beside_data(c) or c == "0" for c in title.cells)
        if len(title.cells) == width or (len(title.cells) > width and plain):
            return title.cells
    return None
