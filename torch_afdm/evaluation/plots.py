"""Axes, legends and files, for any figure. Only :func:`own_axes` uses pyplot or a display."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Styles = Mapping[str, dict[str, Any]]


def panels(*titles: str) -> tuple[Figure, list[Axes]]:
    """Return a figure with one gridded panel for each title, in two rows from four on."""
    rows = 1 + (len(titles) > 3)
    columns = -(-len(titles) // rows)
    figure = Figure(figsize=(max(4.6 * columns, 6.4), 1 + 3.6 * rows), layout="constrained")
    grid = [figure.add_subplot(rows, columns, place + 1) for place in range(len(titles))]
    for axes, title in zip(grid, titles, strict=True):
        axes.set_title(title.replace("$", r"\$"), fontsize="medium")
        axes.grid(alpha=0.3)
    return figure, grid


def own_axes(axes: Axes | None) -> Axes:
    """Return the user's axes, or new ones that pyplot and notebooks will show."""
    if axes is None:
        from matplotlib import pyplot  # It looks for a display.

        axes = pyplot.subplots(layout="constrained")[1]
        axes.grid(alpha=0.3)
    return axes


def add_legend(owner: Axes | Figure, **placement: Any) -> None:
    """Name each labelled line once."""
    grid = [owner] if isinstance(owner, Axes) else owner.axes
    entries = {str(line.get_label()): line for axes in grid for line in axes.get_lines()}
    # Matplotlib would read the dollars in a user's name as mathematics.
    shown = {name.replace("$", r"\$"): line for name, line in entries.items() if name[:1] != "_"}
    owner.legend(shown.values(), shown, fontsize="small", frameon=False, **placement)


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format of its ending, with one legend for all its panels."""
    add_legend(figure, loc="outside lower center", ncols=int(figure.get_figwidth() / 2.1))
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # Publishers refuse fonts of type 3.
        figure.savefig(path, dpi=110)


def colours(names: Iterable[str]) -> Styles:
    """Return a colour for each name."""
    return {name: {"color": f"C{index % 10}"} for index, name in enumerate(names)}
