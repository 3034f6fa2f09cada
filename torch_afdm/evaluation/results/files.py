"""Results as JSON and CSV files."""

import contextlib
import csv
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torch_afdm import __version__
from torch_afdm.migrations import upgraded_results

FORMAT_VERSION = 5
FIGURES, LATEX = (".png", ".pdf", ".svg"), ".tex"
VIEWS = (*FIGURES, LATEX)
PAPER = "paper.json"
Row = dict[str, object]


def document(kind: str, measured_in: int = FORMAT_VERSION) -> dict[str, object]:
    """Return what a result starts with: the name and the version of its format, and our release.

    A result of an earlier version says so, since that tells which corrections it lacks.
    """
    fields: dict[str, object] = {"format": f"torch-afdm {kind}", "format_version": FORMAT_VERSION}
    if measured_in != FORMAT_VERSION:
        fields["measured_in_version"] = measured_in
    return fields | {"written_by": __version__}


def to_json(content: object) -> str:
    """Return strict JSON, in which a number that is not finite is null."""
    return json.dumps(_finite(content), indent=1, allow_nan=False)


def write_json(path: Path, content: dict[str, object]) -> None:
    """Write a :func:`document`."""
    path.write_text(to_json(content) + "\n")


@contextlib.contextmanager
def reading(path: Path, kind: str = "") -> Iterator[dict[str, Any]]:
    """Yield a :func:`document` of a kind, or of any, in today's form. A missing field is named."""
    try:
        content = json.loads(path.read_bytes(), parse_float=_number, parse_constant=_number)
    except OverflowError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path} is not whole JSON: {error}") from None
    check_format(content, path, kind)
    try:
        yield upgraded_results(content, path)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def check_format(content: dict, path: Path, kind: str = "") -> None:
    """Require a :func:`document` of a kind, or of any, in a version that this release reads."""
    found = str(content.get("format")) if isinstance(content, dict) else ""
    if not found.startswith(f"torch-afdm {kind}"):
        raise ValueError(f"{path} exists, and does not hold {f'torch-afdm {kind}'.strip()} results")
    if (version := content.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {version!r}, but this release reads 1 to {FORMAT_VERSION}"
        )


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write rows so that a spreadsheet shows their text as text, in any script."""
    rows = [row | {"format_version": FORMAT_VERSION} for row in rows]
    plain = all(str(value).isascii() for row in rows for value in row.values())
    encoding = "ascii" if plain else "utf-8-sig"  # Excel needs the mark; other readers dislike it.
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)


def sibling(stem: str | Path, suffix: str) -> Path:
    """Return one of the files of a result, given their common name or that of any one."""
    stem = Path(stem)
    name = stem.stem if stem.suffix in (".csv", ".json", *VIEWS) else stem.name
    return stem.with_name(name + suffix)


def result_files(stem: str | Path) -> list[Path]:
    """Return the JSON, the CSV and the view of a result, whose name may give its format."""
    view = Path(stem).suffix if Path(stem).suffix in VIEWS else ".png"
    return [sibling(stem, suffix) for suffix in (".json", ".csv", view)]


def _number(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise OverflowError(f"it holds {text}, but a result has only finite numbers and null")
    return number


def _inert(value: object) -> object:
    """Mark text that a spreadsheet would take for a formula, a number or a date."""
    text = value if isinstance(value, str) else ""
    risky = text and (not text[0].isalpha() or text.upper() in ("TRUE", "FALSE"))
    return f"'{value}" if risky else value


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
