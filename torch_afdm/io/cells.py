"""Cutting a text file into cells, whatever its encoding and separator."""

import csv
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from torch_afdm.storage.encoding import wide_encoding

MAX_TEXT_BYTES = 2**31
_PIECE = 2**21  # characters
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", ",": "."} | dict.fromkeys(" ()*'\t\u200b"))
# A spreadsheet's #DIV/0! or #N/A is a cell, not a comment.
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+([!?,;\t]|$)))")
# NumPy writes a header as a comment, and the order of I and Q in it matters.
_COMMENTED_HEADER = re.compile(r"[#%\s]+([a-z].*)", re.IGNORECASE)
_REAL = r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*"
_PAIR = re.compile(rf"\({_REAL},{_REAL}\)")  # as C++ and Fortran print a complex number


class Row(NamedTuple):
    """The cells of a line, without the empty ones at its end."""

    line: int
    cells: list[str]
    commented: bool = False


class Piece(NamedTuple):
    """Some whole lines of a file."""

    line: int  # the first
    text: str

    def rows(self, delimiter: str) -> Iterator[Row]:
        """Yield the lines that are not blank. Of the comments, it is those that may be headers."""
        for number, line in enumerate(self.text.split("\n"), self.line):
            if commented := bool(_COMMENT.match(line)):
                line = header[1] if (header := _COMMENTED_HEADER.fullmatch(line)) else ""
            cells = split(line, delimiter)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells, commented)


def read_pieces(path: Path) -> Iterator[Piece]:
    """Yield a file's text in pieces, with a progress bar if that takes long."""
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_TEXT_BYTES >> 20} MiB; use .npy")
    encoding, line = wide_encoding(path), 1
    # Without a mark, another code page can affect only the titles: digits are ASCII in all.
    with (
        path.open(encoding=encoding or "utf-8", errors="strict" if encoding else "replace") as file,
        tqdm(None, path.name, size, False, unit="B", unit_scale=True, disable=None, delay=1) as bar,
    ):
        try:
            while text := file.read(_PIECE) + file.readline():
                if "\0" in text:
                    raise ValueError(f"{path} is not a text file")
                if not text.isascii():
                    text = unicodedata.normalize("NFKC", text.replace("\ufeff", ""))
                text = text.rstrip("\x1a")
                paired = "(" in text and _PAIR.search(text, 0, 65536)
                yield Piece(line, _PAIR.sub(r"\1+\2j", text) if paired else text)
                line += text.count("\n")
                bar.update(os.lseek(file.fileno(), 0, os.SEEK_CUR) - bar.n)
        except UnicodeError as error:
            raise ValueError(f"{path} is not whole {encoding} text: {error}") from None


def parse_number(cell: str) -> float | complex | None:
    """Return a cell's number: real, or a+bi, a+bj or a+bim, with a decimal point or comma."""
    text = cell.lower().translate(_PLAIN).replace("+-", "-").replace("++", "+")
    if re.search(r"[\d.,]\s+[\d.,]|_", cell):  # A gap between digits is two numbers.
        return None
    try:
        if text.endswith(("i", "j")) or (text.endswith("im") and text != "im"):
            return complex(text.removesuffix("m")[:-1] + "j")
        return None if "(" in cell else float(text)  # An accountant's (1) is -1.
    except ValueError:
        return None


def find_delimiter(path: Path, piece: Piece) -> str:
    """Return the separator that makes numbers of the largest share of the last lines' cells."""
    last = piece.text.rsplit("\n", 200)[-200:]
    lines = (line[:2000] for line in last if not _COMMENT.match(line))
    sample = [line for line in lines if re.search(r"(^|[,;|\s])\W*(\d|[ij]\b)", line)][-20:]

    def score(delimiter: str) -> tuple[float, int]:
        cells = [cell for line in sample for cell in split(line, delimiter) if cell]
        numbers = sum(parse_number(cell) is not None for cell in cells)
        return numbers / max(len(cells), 1), len(cells)

    if usual := [d for d in ";\t|" if 2 * sum(d in line.strip() for line in sample) > len(sample)]:
        return max(usual, key=score)
    if sample and all(re.fullmatch(r"\s*[-+]?[01],\d{4,}\s*", line) for line in sample):
        raise ValueError(
            f"{path} has lines such as {sample[-1].strip()}, which may be one number or two: "
            "use decimal points, or end each line with a semicolon"
        )
    # A comma beside a decimal point separates, whatever else the line holds.
    if any(re.search(r"\.\d+[ijm)\"]*\s*,", line) for line in sample):
        return ","
    return max(", ", key=score)


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line."""
    if delimiter == " ":
        return [cell.strip('"') for cell in re.sub(r"\s+([-+])\s+", r"\1", line).split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # A field too long to be a number.
        return [line]
    return [cell.strip() for cell in cells]
