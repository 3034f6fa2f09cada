"""Figures made of panels, with their legends. Only :func:`own_axes` uses pyplot or a display."""

import io
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

import torch_afdm.arguments.check as check
from .styles import INVISIBLE, plain

COLUMN_IN = 3.5  # the width of a column in IEEE's journals
MARK = "torch-afdm, beside a result"  # by which a later run knows a figure that it may replace
_FONT_PT, _PANEL_IN = 8, 2.6
_HANDLE_IN, _LINE_IN = 0.56, 0.16  # what an entry of a legend takes beside its text
_LEGEND: dict[str, Any] = {"handlelength": 3.2, "columnspacing": 1.0, "labelspacing": 0.35}


class Panel(NamedTuple):
    """One plot of a result."""

    title: str
    draw: Callable[[Axes], object]
    usual: bool = True  # whether the whole figure has it


class PaperFigure(Figure):
    """A figure that saves with TrueType fonts, since IEEE's check refuses those of type 3."""

    def savefig(self, fname: Any, **settings: Any) -> None:
        settings.setdefault("dpi", max(160, 300 * COLUMN_IN / self.get_figwidth()))
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **settings)

    def _repr_png_(self) -> bytes:
        """Let a notebook show it, even one that has not used pyplot."""
        self.savefig(picture := io.BytesIO(), format="png", dpi=130)
        return picture.getvalue()


def figure_of(
    panels: Sequence[Panel], width_in: float | None = None, titled: bool = True
) -> PaperFigure:
    """Return a figure in 8 pt with one legend below it. Each panel is about a column wide."""
    width_in = None if width_in is None else check.number("width_in", width_in, 2, 50)
    fitting = 2 if len(panels) == 4 else 3
    columns = min(len(panels), max(1, round(width_in / COLUMN_IN)) if width_in else fitting)
    rows = -(-len(panels) // columns)
    width_in = width_in or COLUMN_IN * columns
    with matplotlib.rc_context({"font.size": _FONT_PT, "axes.linewidth": 0.6}):
        figure = PaperFigure((width_in, _PANEL_IN * rows), layout="constrained")
        for place, panel in enumerate(panels, 1):
            axes = _gridded(figure.add_subplot(rows, columns, place))
            axes.set_title(textwrap.fill(plain(panel.title), 52) * titled, size=_FONT_PT)
            panel.draw(axes)
        for axes in figure.axes:  # Ticks are made later, when the usual size holds again.
            axes.tick_params(which="both", labelsize=_FONT_PT)
        _legend_below(figure)
    return figure


def write_marked(figure: Figure, path: Path) -> None:
    """Write a figure that belongs to other files, with :data:`MARK` as its creator."""
    figure.savefig(path, metadata={"Creator": MARK})


def own_axes(axes: Axes | None) -> Axes:
    """Return the user's axes, or new ones that pyplot and notebooks will show."""
    if axes is not None:
        return axes
    from matplotlib import pyplot  # It looks for a display.

    return _gridded(pyplot.figure(FigureClass=PaperFigure, layout="constrained").add_subplot())


def add_legend(axes: Axes) -> Axes:
    """Name all that has a label, within the axes."""
    if entries := _entries([axes]):
        axes.legend(entries.values(), entries, fontsize="small", **_LEGEND)
    return axes


def _gridded(axes: Axes) -> Axes:
    axes.grid(color="0.88", linewidth=0.5)
    axes.set_axisbelow(True)
    return axes


def _entries(grid: Sequence[Axes]) -> dict[str, Artist]:
    """The panel with the most entries gives their order."""
    found = sorted((axes.get_legend_handles_labels() for axes in grid), key=lambda f: -len(f[1]))
    pairs = (pair for entries in found for pair in zip(*entries, strict=True))
    return {label.removeprefix(INVISIBLE): artist for artist, label in pairs}


def _legend_below(figure: Figure) -> None:
    """Add a legend in as many columns as fit, and make the figure higher by it."""
    if not (entries := _entries(figure.axes)):
        return
    width = figure.get_figwidth()
    room = 0.9 * (width - _HANDLE_IN)
    labels = [textwrap.fill(text, int(len(text) * room / _width_in(text))) for text in entries]
    entry_in = _HANDLE_IN + max(map(_width_in, entries))
    rows = -(-len(labels) // max(1, int(width / entry_in)))
    style = _LEGEND | {"ncols": -(-len(labels) // rows), "frameon": False}
    figure.legend(entries.values(), labels, loc="outside lower center", **style)
    lines = rows + sum(label.count("\n") for label in labels)
    figure.set_figheight(figure.get_figheight() + _LINE_IN * lines)


def _width_in(text: str) -> float:
    width, *_ = text_to_path.get_text_width_height_descent(text, FontProperties(), ismath=False)
    return max(width, 1) / 72
