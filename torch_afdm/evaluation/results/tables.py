"""Tables, and their form in a terminal."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from .files import Row

AMPLIFIER_COLUMNS = {
    "evm_db": ("EVM dB", ".2f"),
    "equalized_evm_db": ("equalized", ".2f"),
    "aclr_db": ("ACLR dB", ".2f"),
}
NAMES = ("designer", "receiver", "measure", "backend")


class Table(NamedTuple):
    """Formatted cells. As text, the first column is aligned left, and the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: Collection[int] = (0,)  # the columns that hold names; the others hold numbers
    axis: str = ""  # a title above the last columns, whose headers are its values
    spanned: int = 0  # how many those are

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in (self.header, ["-" * width for width in widths], *self.rows)
        ]
        if self.axis:
            indent = sum(width + 2 for width in widths[: -self.spanned])
            lines.insert(0, " " * indent + self.axis.center(len(lines[1]) - indent).rstrip())
        return "\n".join(lines)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a :class:`Table` as text."""
    return str(Table(header, rows))


def table_of(rows: Sequence[Row], columns: Mapping[str, tuple[str, str]]) -> Table:
    """Return a table of the keys that any row has a value for, each with its title and format."""
    shown = {k: columns[k] for k in columns if any(row.get(k) is not None for row in rows)}
    cells = [
        ["" if row.get(k) is None else format(row[k], style) for k, (_, style) in shown.items()]
        for row in rows
    ]
    names = [place for place, key in enumerate(shown) if key in NAMES]
    return Table([title for title, _ in shown.values()], cells, names)


def share_of_data(frame: object) -> str:
    """Return a sentence for a frame, or for its text in some settings; none without a frame."""
    if not (counts := uses_of(frame)):
        return ""
    data, n = counts["data"], sum(counts.values())
    reserved = f", and reserves {counts['reserved']}" if "reserved" in counts else ""
    return f"The frame has data on {data} of {n} subcarriers, which is {data / n:.0%}{reserved}."


def code_text(code: Mapping[str, float] | None) -> str:
    """Return a sentence for a code's stored settings; none without a code."""
    if code is None:
        return ""
    span = f"{code['blocks']:g} blocks" if code["blocks"] > 1 else "one block"
    if "rate" in code:
        return f"Each link's LDPC codeword has a rate of about {code['rate']:.3g}, in {span}."
    k, n = code["message_bits"], code["code_bits"]
    return f"An LDPC codeword has {k:g} message bits in {n:g}, a rate of {k / n:.3g}, in {span}."


def uses_of(frame: object) -> dict[str, int]:
    """Return how many subcarriers have each use, for a frame or its text; else nothing."""
    if not re.fullmatch(
        r"Frame\(data=[1-9]\d*, pilots=\d+, empty=\d+(, reserved=\d+)?\)", str(frame)
    ):
        return {}
    return {use: int(count) for use, count in re.findall(r"(\w+)=(\d+)", str(frame))}


def rate_text(measure: str, rate: object, high: object = None) -> str:
    """Return a rate; without events, 0 and its bound. The bound alone could pass for a rate."""
    if rate:
        return format(rate, ".4f" if measure.startswith("pd") else ".2e")
    return "0" if high is None else f"0 (< {rate_text(measure, high)})"
