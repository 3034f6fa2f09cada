"""What the harnesses return, with its tables, figures and files."""

from pathlib import Path
from typing import Any

from .files import reading, sibling
from .readers import result_of


def load_results(path: str | Path) -> Any:
    """Return the :class:`Result` that a harness or its command saved, in any release.

    That of ``reproduce`` is also a dictionary of the rows of numbers behind each figure.

    Args:
        path: The JSON file, or the common name of a result's files.
    """
    path = Path(path) if Path(path).suffix.lower() == ".json" else sibling(path, ".json")
    with reading(path) as content:
        return result_of(content, path)
