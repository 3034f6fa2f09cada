"""Text files in the encodings that editors and instruments save them in."""

import codecs
import re
from pathlib import Path

from torch_afdm.arguments.warning import warn

_MARKS = (
    ("utf-32", (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    ("utf-16", (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)


def wide_encoding(path: Path) -> str | None:
    """Return UTF-16 or UTF-32 if a file's first bytes show it; else ASCII is as in UTF-8."""
    with path.open("rb") as file:
        start = file.read(4)
    marked = next((name for name, marks in _MARKS if start.startswith(marks)), None)
    if marked is None and b"\0" in start:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return marked


def read_yaml_text(path: Path) -> str:
    """Return a YAML file's text. An unmarked code page gets a warning wherever it could matter."""
    content, wide = path.read_bytes(), wide_encoding(path)
    try:
        return content.decode(wide or "utf-8").removeprefix("\ufeff").rstrip("\x1a")
    except UnicodeError as error:
        if wide:
            raise ValueError(f"{path} is not whole {wide} text: {error}") from None
    if b"\0" in content:
        raise ValueError(f"{path} is not a text file")
    text = content.decode("cp1252", "replace")
    for number, line in enumerate(text.splitlines(), 1):
        if not re.sub(r"(^|\s)#.*", "", line).isascii():
            warn(
                f"{path} is not UTF-8, so line {number} was read as Windows-1252, as "
                f"{line.strip()!r}: if that is wrong, save the file as UTF-8"
            )
            break
    return text
