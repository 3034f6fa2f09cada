"""What all results can do."""

import abc
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torch_afdm.arguments.check as check
from torch_afdm.drawing.figures import Panel, add_legend, figure_of, own_axes, write_marked
from torch_afdm.storage.atomic import write_together
from torch_afdm.storage.names import under_fitting_name
from .files import FORMAT_VERSION, LATEX, Row, result_files, write_csv, write_json
from .latex import to_latex
from .measurements import Measurement, measurements_of
from .outputs import check_replaceable
from .tables import Table

Kind = TypeVar("Kind", bound="Result")


class Result(abc.ABC):
    """What a harness returns. Printing it shows the table that its command prints.

    Each has ``settings``, all that it depends on as plain values, and ``path``, the JSON file that
    the harness wrote or that it was loaded from.
    """

    settings: Row
    path: Path | None
    version = FORMAT_VERSION  # the format that was the newest when it was measured

    @abc.abstractmethod
    def rows(self) -> list[Row]:
        """Return the rows of the CSV file, as ``pandas.DataFrame`` takes them."""

    @abc.abstractmethod
    def as_dict(self) -> dict[str, object]:
        """Return what ``--json`` prints."""

    @abc.abstractmethod
    def panels(self) -> dict[str, Panel]:
        """Return what can be drawn, by the names that :meth:`figure` and :meth:`plot` take."""

    @abc.abstractmethod
    def parts(self) -> list[Table | str]:
        """Return the tables and the notes that :meth:`table` and :meth:`latex` are made of.

        :meta private:
        """

    def curves(self) -> dict[str, object]:
        """Return what the JSON file holds beside :meth:`as_dict`, to draw the figure from.

        :meta private:
        """
        return {}

    def measurements(self) -> list[Measurement]:
        """Return each of its figures with its place.

        :meta private:
        """
        return list(measurements_of(self.rows()))

    def main_measures(self) -> list[str]:
        """Return the measures that a study of such results shows, unless it is asked for others.

        :meta private:
        """
        return []

    def notes(self) -> list[str]:
        """Return the sentences that stand beside its tables.

        :meta private:
        """
        return [part for part in self.parts() if isinstance(part, str)]

    def table(self) -> str:
        """Return the table for a terminal."""
        return "\n\n".join(str(part) for part in self.parts() if part)

    def latex(self) -> str:
        """Return the table as a LaTeX ``tabular``, with its notes as comments.

        It needs no package. Names are set as text, whatever signs they hold.
        """
        return to_latex(*self.parts())

    def figure(self, *panels: str, width_in: float | None = None) -> Figure:
        """Return a figure for a paper: in 8 pt, and with fonts that ``savefig`` embeds as TrueType.

        Args:
            panels: Names from :meth:`panels`. One alone has no title, since your caption is that.
                Without any, it is the whole figure that :meth:`save` writes.
            width_in: The width in inches. By default each panel has 3.5, a column of IEEE's
                journals; both columns are 7.16.
        """
        known = self.panels()
        chosen = [known[check.choice("panel", name, known)] for name in panels]
        usual = [panel for panel in known.values() if panel.usual]
        return figure_of(chosen or usual, width_in, titled=len(panels) != 1)

    def plot(self, ax: Axes | None = None, *, panel: str | None = None) -> Axes:
        """Draw one panel on these axes, or in a new pyplot figure, and return the axes."""
        known = self.panels()
        draw = known[check.choice("panel", panel or next(iter(known)), known)].draw
        draw(ax := own_axes(ax))
        return add_legend(ax)

    def save(self, output: str | Path) -> None:
        """Write the .json, .csv and .png files of a name: all of them, or none.

        They replace an earlier result of this kind, but no other file. A name that ends in .pdf or
        .svg gives the figure that format. One that ends in .tex gives :meth:`latex` in place of the
        figure. ``{id}`` in the name stands for a digest of the settings and the numbers.
        """
        _save(self, output)

    def __str__(self) -> str:
        return self.table()


def saved(result: Kind, output: str | Path | None) -> Kind:
    """Return a result after saving it under a harness's ``output``, if there is one."""
    if output:
        result.path = _save(result, output)
    return result


def identity_of(result: Result) -> list[object]:
    """Return all that tells one run from another. Times are never the same twice."""
    rows = [{k: v for k, v in row.items() if k != "microseconds"} for row in result.rows()]
    return [result.settings, rows]


def _save(result: Result, output: str | Path) -> Path:
    def write(name: Path) -> Path:
        check_replaceable(name, str(result.as_dict()["format"]).removeprefix("torch-afdm "))
        write_together(writers(result, name))
        return result_files(name)[0]

    return under_fitting_name(output, identity_of(result), write)


def writers(result: Result, output: str | Path) -> dict[Path, Callable[[Path], None]]:
    """Return what writes each of a result's files."""
    document, sheet, view = result_files(output)
    return {
        document: lambda path: write_json(path, result.as_dict() | result.curves()),
        sheet: lambda path: write_csv(path, result.rows()),
        view: lambda path: write_view(result, path),
    }


def write_view(result: Result, path: Path) -> None:
    """Write a result's figure, or its table in LaTeX, by the file's ending."""
    if path.suffix == LATEX:
        path.write_text(result.latex(), encoding="utf-8")
    else:
        write_marked(result.figure(), path)
