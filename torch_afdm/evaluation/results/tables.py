"""Tables for the terminal."""

import re
from collections.abc import Mapping, Sequence

from .files import Row

AMPLIFIER_COLUMNS = {
    "evm_db": ("EVM dB", ".2f"),
    "equalized_evm_db": ("equalized", ".2f"),
    "aclr_db": ("ACLR dB", ".2f"),
}


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return aligned columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (header, ["-" * width for width in widths], *rows)
    )


def table_of(rows: Sequence[Row], columns: Mapping[str, tuple[str, str]]) -> str:
    """Return a table of the keys that any row has a value for, each with its title and format."""
    shown = {k: columns[k] for k in columns if any(row.get(k) is not None for row in rows)}
    cells = [
        ["" if row.get(k) is None else format(row[k], style) for k, (_, style) in shown.items()]
        for row in rows
    ]
    return table([title for title, _ in shown.values()], cells)


def share_of_data(frame: object) -> str:
    """Return a sentence for a frame, or for its text in some settings; none without a frame."""
    if not (counts := re.fullmatch(r"Frame\(data=(\d+), pilots=(\d+), empty=(\d+)\)", str(frame))):
        return ""
    data, n = int(counts[1]), sum(map(int, counts.groups()))
    return f"The frame has data on {data} of {n} subcarriers, which is {data / n:.0%}."


def rate_text(measure: str, rate: object, high: object = None) -> str:
    """Return a rate, or its upper bound if there were no events."""
    style = ".4f" if measure.startswith("pd") else ".2e"
    return f"{rate:{style}}" if rate or high is None else f"< {high:{style}}"
