"""Tables as LaTeX that needs no package."""

import re

from .latex_text import to_text
from .tables import Table

_NUMBER = re.compile(r"(-?[\d.]+)(?:e([-+]?\d+))?")


def to_latex(*parts: Table | str) -> str:
    """Return each table as a ``tabular``, and each note as comments."""
    texts = (_comments(part) if isinstance(part, str) else _tabular(part) for part in parts if part)
    return "\n\n".join(texts) + "\n"


def _comments(note: str) -> str:
    return "\n".join(f"% {line}" for line in note.splitlines())


def _tabular(table: Table) -> str:
    named = [place in table.names for place in range(len(table.header))]
    titled = len(table.header) - table.spanned
    heads = [[*map(to_text, table.header[:titled]), *map(_numbers, table.header[titled:])]]
    if table.axis:
        title = rf"\multicolumn{{{table.spanned}}}{{c}}{{{to_text(table.axis)}}}"
        heads.insert(0, [*[""] * titled, title])
    rows = (zip(row, named, strict=True) for row in table.rows)
    cells = ([to_text(cell) if name else _numbers(cell) for cell, name in row] for row in rows)
    lines = [rf"\begin{{tabular}}{{{''.join('rl'[name] for name in named)}}}"]
    for part in (heads, cells):
        lines += [r"\hline", *(" & ".join(row) + r" \\" for row in part)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _numbers(cell: str) -> str:
    """Set a cell such as ``0 (< 1.20e-03)`` or ``-0.5 +- 0.1`` as mathematics."""
    return _NUMBER.sub(_number, cell).replace("+-", r"$\pm$").replace("<", "$<$")


def _number(found: re.Match[str]) -> str:
    return rf"${found[1]} \times 10^{{{int(found[2])}}}$" if found[2] else f"${found[1]}$"
