"""Tables as LaTeX that needs no package."""

import re
import unicodedata

from .tables import Table

_SPECIAL = {c: f"\\{c}" for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    # After a row's end, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
}
_NUMBER = re.compile(r"(-?[\d.]+)(?:e([-+]?\d+))?")


def to_latex(part: Table | str) -> str:
    """Return a table as a ``tabular``, or a note as comments."""
    if isinstance(part, str):
        return "\n".join(f"% {line}" for line in part.splitlines())
    named = [place in part.names for place in range(len(part.header))]
    header = " & ".join(map(_text, part.header))
    rows = (zip(row, named, strict=True) for row in part.rows)
    cells = ([_text(cell) if name else _numbers(cell) for cell, name in row] for row in rows)
    lines = [rf"\begin{{tabular}}{{{''.join('rl'[name] for name in named)}}}", r"\hline"]
    lines += [rf"{header} \\", r"\hline", *(" & ".join(row) + r" \\" for row in cells)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _text(words: str) -> str:
    text = "".join(_SPECIAL.get(c) or _letter(c) for c in " ".join(words.split()))
    return re.sub("-(?=-)", "-{}", text)


def _letter(c: str) -> str:
    """pdfLaTeX reads Latin letters as they are, but has the Greek ones only as symbols."""
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(c, ""))
    if not greek:
        return c
    name = greek[2].replace("LAMDA", "LAMBDA").lower()
    if greek[1] == "SMALL":
        return "o" if name == "omicron" else rf"$\{name}$"
    latin = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))  # noqa: RUF001
    return latin.get(c) or rf"$\{name.title()}$"


def _numbers(cell: str) -> str:
    """Set a cell such as ``0 (< 1.20e-03)`` or ``-0.5 +- 0.1`` as mathematics."""
    return _NUMBER.sub(_number, cell).replace("+-", r"$\pm$").replace("<", "$<$")


def _number(found: re.Match[str]) -> str:
    return rf"${found[1]} \times 10^{{{int(found[2])}}}$" if found[2] else f"${found[1]}$"
