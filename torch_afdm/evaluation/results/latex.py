"""Tables as LaTeX that needs no package."""

import re

from .latex_text import to_text
from .tables import Table

_NUMBER = re.compile(r"(-?[\d.]+)(?:e([-+]?\d+))?")


def to_latex(part: Table | str) -> str:
    """Return a table as a ``tabular``, or a note as comments."""
    if isinstance(part, str):
        return "\n".join(f"% {line}" for line in part.splitlines())
    named = [place in part.names for place in range(len(part.header))]
    header = " & ".join(map(to_text, part.header))
    rows = (zip(row, named, strict=True) for row in part.rows)
    cells = ([to_text(cell) if name else _numbers(cell) for cell, name in row] for row in rows)
    lines = [rf"\begin{{tabular}}{{{''.join('rl'[name] for name in named)}}}", r"\hline"]
    lines += [rf"{header} \\", r"\hline", *(" & ".join(row) + r" \\" for row in cells)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _numbers(cell: str) -> str:
    """Set a cell such as ``0 (< 1.20e-03)`` or ``-0.5 +- 0.1`` as mathematics."""
    return _NUMBER.sub(_number, cell).replace("+-", r"$\pm$").replace("<", "$<$")


def _number(found: re.Match[str]) -> str:
    return rf"${found[1]} \times 10^{{{int(found[2])}}}$" if found[2] else f"${found[1]}$"
