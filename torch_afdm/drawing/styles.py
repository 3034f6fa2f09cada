"""How a named curve looks, so that it can be told from the others in grey too."""

from collections.abc import Iterable
from typing import TypedDict

# Okabe and Ito's colours without their yellow, then some of Paul Tol's.
_COLOURS = "#000000 #0072B2 #D55E00 #009E73 #CC79A7 #E69F00 #56B4E9 #882255 #777777 #332288 #999933"
# The three lengths share no factor, so no combination comes back within 1,716 curves.
_MARKERS = "os^Dvx*P<+h>d"
_DASHES = [(), (5, 2), (1, 1.5), (6, 1.5, 1, 1.5), (2.5, 2.5), (9, 2), (5, 1.5, 1, 1.5, 1, 1.5)]
_DASHES += [(1, 3), (9, 1.5, 3, 1.5), (3, 1), (3, 1.5, 3, 1.5, 1, 1.5), (4, 5)]
_SPACING = 0.14  # of the markers along a dense curve, over the axes' diagonal
INVISIBLE = "\N{ZERO WIDTH SPACE}"


class Style(TypedDict, total=False):
    """Arguments of Matplotlib's ``plot``."""

    label: str | None
    color: str
    linestyle: str | tuple
    linewidth: float
    marker: str
    markersize: float
    markeredgewidth: float
    fillstyle: str
    markevery: tuple[float, float] | None


def plain(text: str) -> str:
    """Return a user's words so that Matplotlib does not read their dollars as mathematics."""
    return text.replace("$", r"\$")


def styles(names: Iterable[str], start: int = 0, dense: bool = False) -> dict[str, Style]:
    """Return a label, a colour, a dash and a hollow marker for each name.

    Args:
        names: Of the curves.
        start: How many styles are taken already.
        dense: The curves have too many points to mark each. Their markers then take turns, so
            that curves which coincide all stay in sight.
    """
    colours, found = _COLOURS.split(), dict[str, Style]()
    for index, name in enumerate(names, start):
        dash = _DASHES[index % len(_DASHES)]
        found[name] = {
            # Any legend would leave out a label that starts with an underscore.
            "label": INVISIBLE * name.startswith("_") + plain(name),
            "color": colours[index % len(colours)],
            "linestyle": (0, dash) if dash else "-",
            "linewidth": 1.0,
            "marker": _MARKERS[index % len(_MARKERS)],
            "markersize": 4.5,
            "markeredgewidth": 0.8,
            "fillstyle": "none",
            "markevery": (_SPACING * (0.382 * index % 1), _SPACING) if dense else None,
        }
    return found
