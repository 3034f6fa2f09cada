"""Whether a result may be written under a name."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from torch_afdm.drawing.figures import MARK
from torch_afdm.migrations import figure_mark
from torch_afdm.storage.names import check_own, claimed_name, holds
from .files import FORMAT_VERSION, PAPER, result_files

SWEEPS = ("ber", "cfar")


@contextlib.contextmanager
def claimed_output(output: str | Path | None, kind: str) -> Iterator[None]:
    """Check that the files of a result of this kind may be written, and keep other runs away."""
    if not output:
        yield
        return
    with claimed_name(*result_files(output)) as is_known:
        if is_known:
            check_replaceable(output, kind)
        yield


def check_replaceable(output: str | Path, kind: str) -> None:
    """Refuse a name whose files are not those of an earlier result of this kind.

    A figure or a table in LaTeX that the name spells out is replaced, whoever wrote it.
    """
    document, sheet, view = result_files(output)
    content = _own_result(document)
    # The figures of reproduce have their tables, but share one JSON file.
    paper = document.with_name(PAPER)
    if not content and sheet.exists() and document.stem in (shared := _result_in(paper)):
        document, content = paper, shared
    _check_kind(document, content, kind)
    _check_sheet(sheet)
    if view != Path(output):
        _check_figure(view, content)


def check_paper(document: Path, sheets: list[Path], figures: list[Path]) -> None:
    """Refuse files that are not those of an earlier run of ``reproduce``."""
    content = _own_result(document)
    _check_kind(document, content, "reproduce")
    for sheet, figure in zip(sheets, figures, strict=True):
        _check_kind(own := sheet.with_suffix(".json"), _result_in(own), "reproduce")
        _check_sheet(sheet)
        _check_figure(figure, content)


def _check_kind(path: Path, content: dict[str, object], kind: str) -> None:
    """Refuse to replace a result of another kind, or a sweep that cannot be resumed."""
    if content and (held := content["format"]) != f"torch-afdm {kind}":
        raise FileExistsError(
            f"{path} holds {held} results, which {kind} does not replace: name another output, or "
            "delete it"
        )
    version = content.get("measured_in_version", content.get("format_version"))
    if content and kind in SWEEPS and version != FORMAT_VERSION:
        raise FileExistsError(
            f"{path} holds a sweep of format version {version}, which is kept as it is: to go on, "
            "name another output"
        )


def _check_sheet(path: Path) -> None:
    """Refuse to replace a table that is no result."""
    check_own(path, holds(path, ",format_version"))


def _check_figure(path: Path, content: dict[str, object]) -> None:
    """Refuse to replace a figure that was not written with this result."""
    check_own(path, holds(path, figure_mark(content, MARK)))


def _own_result(path: Path) -> dict[str, object]:
    """Return the fields of the result that a JSON file holds, and refuse any other content."""
    check_own(path, bool(content := _result_in(path)))
    return content


def _result_in(path: Path) -> dict[str, object]:
    """Return the fields of a result's JSON file; none if it is missing, or is anything else."""
    with contextlib.suppress(OSError, ValueError, RecursionError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and str(content.get("format")).startswith("torch-afdm "):
            return content
    return {}
