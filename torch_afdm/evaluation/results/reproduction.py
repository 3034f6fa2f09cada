"""What ``reproduce`` measures: the numbers behind the paper's figures."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes

from torch_afdm.drawing.figures import Panel
from torch_afdm.drawing.peaks import draw_ccdf
from torch_afdm.drawing.styles import Style, styles
from .base import Result
from .curves import SIDELOBES, draw_lobes, draw_rates
from .files import Row, document
from .tables import Table, rate_text

_LINKS = "bpsk_0", "bpsk_10", "qpsk_0"  # the constellation, and the back-off in dB
_LEAST_ERRORS = 500  # in each of two rates, for their ratio to be drawn
# Each figure's panels.
FIGURES = {
    "papr": ("papr", "papr_4x"),
    "pacf": ("pacf",),
    "pareto": ("pareto",),
    "ber": tuple(f"{kind}_{link}" for kind in ("ber", "ratio") for link in _LINKS),
    "pd": ("pd",),
}
# Each column's figure, key, format and row.
_HEADLINES: dict[str, tuple[str, str, str, Row]] = {
    "PAPR dB": ("papr", "papr_db", ".1f", {}),
    "PAPR 4x dB": ("papr", "papr_4x_db", ".1f", {}),
    "sidelobes dB": ("pacf", "mean_power_db", ".1f", {}),
    "BPSK BER, 15 dB": ("ber", "rate", ".1e", {"constellation": "bpsk", "ibo_db": 0, "snr_db": 15}),
    "QPSK BER, 30 dB": ("ber", "rate", ".1e", {"constellation": "qpsk", "snr_db": 30}),
    "Pd, 0 dB": ("pd", "rate", ".2f", {"measure": "pd", "snr_db": 0}),
}


class Reproduction(Result, dict[str, list[Row]]):
    """The :class:`Result` of ``reproduce``: the rows of numbers behind each figure, by its name."""

    path: Path | None = None

    def __init__(self, settings: Row) -> None:
        self.settings = settings
        self.lines: dict[str, dict[str, list]] = {}  # what the rows only sum up, by panel and name

    @classmethod
    def of(cls, content: dict[str, Any], path: Path) -> Self:
        """Return what a file holds."""
        found = cls(content["settings"])
        found.update({name: content[name] for name in FIGURES})
        found.lines = dict(content.get("curves", {}))
        found.path = path
        found.version = content["measured_in_version"]
        return found

    def rows(self) -> list[Row]:
        return [{"figure": name} | row for name, rows in self.items() for row in rows]

    def as_dict(self) -> dict[str, object]:
        return document("reproduce", self.version) | {"settings": self.settings, **self}

    def curves(self) -> dict[str, object]:
        return {"curves": self.lines}

    def parts(self) -> list[Table | str]:
        cells: dict[str, dict[str, str]] = defaultdict(dict)
        for title, (figure, key, style, where) in _HEADLINES.items():
            for name, own in self._by_designer(figure, where).items():
                row = own[0]
                some = f"{row[key]:{style}}"
                cells[name][title] = some if row[key] else rate_text(figure, 0, row.get("high"))
        rows = [
            [name, *(row.get(title, "") for title in _HEADLINES)] for name, row in cells.items()
        ]
        caption = "PAPR and BER (IBO 0 dB) at lambda = 1; sidelobes and Pd at lambda = 0."
        return [caption, Table(["designer", *_HEADLINES], rows)]

    def panels(self) -> dict[str, Panel]:
        titles = {"papr": "PAPR at the sample rate", "papr_4x": "PAPR, 4x oversampled"}
        titles["pacf"] = "Periodic autocorrelation, below a main lobe of 0 dB"
        panels = {k: Panel(titles[k], partial(self._draw_lines, panel=k)) for k in self.lines}
        panels["pareto"] = Panel("Pareto fronts: lambda is 1 at the left", self._draw_fronts)
        for name in FIGURES["ber"]:
            kind, points, ibo_db = name.split("_")
            link: Row = {"constellation": points, "ibo_db": int(ibo_db)}
            method = partial(self._draw_rates, "ber") if kind == "ber" else self._draw_ratios
            panels[name] = Panel(f"{points.upper()}, IBO {ibo_db} dB", partial(method, link))
        draw = partial(self._draw_rates, "pd", {"measure": "pd"})
        return panels | {"pd": Panel("Two targets, nominal false-alarm rate 1e-6", draw)}

    def _by_designer(self, figure: str, where: Row) -> dict[str, list[Row]]:
        found = defaultdict(list)
        for row in (row for row in self[figure] if where.items() <= row.items()):
            found[str(row["designer"])].append(row)
        return found

    def _styles(self, dense: bool = False) -> dict[str, Style]:
        """A designer looks the same in all figures."""
        return styles(dict.fromkeys(str(row["designer"]) for row in self.rows()), dense=dense)

    def _draw_lines(self, axes: Axes, panel: str) -> None:
        looks = self._styles(dense=True)
        for name, line in self.lines[panel].items():
            if panel == "pacf":
                draw_lobes(axes, line, looks[name])
            else:
                draw_ccdf(axes, line, 4 if panel == "papr_4x" else 1, looks[name])

    def _draw_fronts(self, axes: Axes) -> None:
        looks = self._styles()
        for name, rows in self._by_designer("pareto", {}).items():
            front: list = [[row[key] for row in rows] for key in ("papr_db", "sidelobes_db")]
            axes.plot(*front, **looks[name])
        axes.set(xlabel="PAPR at CCDF 1e-2 (dB)", ylabel=SIDELOBES)

    def _draw_rates(self, figure: str, where: Row, axes: Axes) -> None:
        draw_rates(axes, self._by_designer(figure, where), figure, self._styles())

    def _draw_ratios(self, link: Row, axes: Axes) -> None:
        """The curves of BPSK all but coincide, and only their ratios can be told apart."""
        looks, keys = self._styles(), ("snr_db", "rate", "events")
        curves = {
            name: np.array([[row[key] for key in keys] for row in rows], float).T
            for name, rows in self._by_designer("ber", link).items()
        }
        _, usual, errors = curves["conventional"]
        for name, (snr_db, rate, events) in curves.items():
            sure = np.minimum(events, errors) >= _LEAST_ERRORS
            axes.plot(snr_db[sure], rate[sure] / usual[sure], **looks[name])
        axes.set(xlabel="SNR (dB)", ylabel="BER over conventional AFDM's")
        axes.locator_params("x", steps=[1, 2, 5, 10])
