"""One measure against one axis, as a paper shows it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from torch_afdm.drawing.axes import decades, mark_values
from torch_afdm.drawing.figures import Panel, add_legend, figure_of, own_axes
from torch_afdm.drawing.styles import plain, styles
from .curves import draw_intervals, is_rare
from .latex import to_latex
from .measurements import Measurement, rate_of, title_of
from .tables import NAMES, Table

_WIDE = 100  # the largest value of a setting over its least, from which its axis is logarithmic


class Pivot:
    """One measure against one axis, for each designer. It prints as a table, and can be drawn.

    :meth:`Sweep.pivot` and :meth:`Study.pivot` make one. Whatever else varies, such as a receiver
    or a grid's other setting, gets rows and curves of its own.

    Attributes:
        measure: What the cells and the vertical axis show.
        against: The columns and the horizontal axis: a setting, the SNR, or another measure.
    """

    def __init__(
        self, measurements: Sequence[Measurement], measure: str, against: str | None
    ) -> None:
        measures = dict.fromkeys(measurement.measure for measurement in measurements)
        self.measure = check.choice("measure", measure, measures)
        self._own = _Series(measurements, measure)
        # A place starts with the settings of a study, and ends with any SNR.
        axes = [key for key in self._own.values if key not in (*NAMES, "target_pfa")]
        others = [name for name in measures if name != measure]
        if not axes:
            raise SettingError(f"the `measure` {measure} does not depend on the SNR")
        self.against = check.choice("against", against or axes[0], [*axes, *others])
        self._other = None if self.against in axes else _Series(measurements, self.against)
        # The axis that a curve follows.
        self._along = self.against if self._other is None else axes[0]

    def latex(self) -> str:
        """Return the table as a LaTeX ``tabular``, as :meth:`Result.latex` does."""
        return to_latex(*self.parts())

    def figure(self, *, width_in: float | None = None) -> Figure:
        """Return a figure for a paper, as :meth:`Result.figure` does for one panel."""
        return figure_of([self.panel()], width_in, titled=False)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw on these axes, or in a new pyplot figure, and return the axes."""
        self._draw(ax := own_axes(ax))
        return add_legend(ax)

    def panel(self, usual: bool = True) -> Panel:
        """Return the plot, for a figure of several.

        :meta private:
        """
        return Panel(self._own.title, self._draw, usual)

    def parts(self) -> list[Table | str]:
        """Return the caption and the table.

        :meta private:
        """
        if self._other is None:
            return [self._own.caption(), self._by_axis()]
        return [f"{self._own.caption()}\n{self._other.caption()}", self._side_by_side()]

    def __str__(self) -> str:
        return "\n".join(map(str, self.parts()))

    def __repr__(self) -> str:
        return f"Pivot({self.measure} against {self.against})"

    def _curves(
        self,
    ) -> tuple[list[str], dict[tuple[str, ...], list[tuple[Measurement, Measurement]]]]:
        """Return the keys that tell the curves apart, and by their values each one's x and y."""
        series = [self._own, *filter(None, [self._other])]
        varying = dict.fromkeys(key for one in series for key in one.varying)
        keys = sorted((key for key in varying if key != self._along), key=lambda k: k not in NAMES)
        texts = {key: one.texts[key] for one in series for key in one.varying}
        curves = defaultdict(list)
        for x, y in self._pairs():
            place = {key: one.place.get(key) for key in keys for one in (x, y) if key in one.place}
            curves[tuple(texts[key].get(place.get(key), "") for key in keys)].append((x, y))
        for pairs in curves.values():
            pairs.sort(key=lambda pair: _number(pair[1], self._along))
        designers = list(self._own.texts["designer"].values())
        return keys, dict(sorted(curves.items(), key=lambda item: designers.index(item[0][0])))

    def _pairs(self) -> Iterable[tuple[Measurement, Measurement]]:
        own, other = self._own, self._other
        if other is None:
            return (
                (Measurement(y.place, self._along, _number(y, self._along)), y) for y in own.all
            )
        shared = [key for key in own.varying if key in other.varying]
        partners = defaultdict(list)
        for x in other.all:
            partners[tuple(map(x.place.get, shared))].append(x)
        pairs = [(x, y) for y in own.all for x in partners[tuple(map(y.place.get, shared))]]
        if not pairs:
            raise ValueError(f"{self.measure} and {self.against} were measured at no common place")
        return pairs

    def _by_axis(self) -> Table:
        keys, curves = self._curves()
        columns = dict(sorted(self._own.texts[self._along].items()))  # type: ignore[type-var]
        rows = []
        for names, pairs in curves.items():
            cells: dict[object, str] = {x.value: y.text() for x, y in pairs}
            rows.append([*names, *(cells.get(value, "") for value in columns)])
        header = [*map(title_of, keys), *columns.values()]
        return Table(header, rows, _named(keys), title_of(self._along), len(columns))

    def _side_by_side(self) -> Table:
        keys, curves = self._curves()
        texts = self._own.texts[self._along]
        rows = [
            [*names, texts[y.place[self._along]], x.text(), y.text()]
            for names, pairs in curves.items()
            for x, y in pairs
        ]
        header = [*keys, self._along, self.against, self.measure]
        return Table([*map(title_of, header)], rows, _named(keys))

    def _draw(self, axes: Axes) -> None:
        keys, found = self._curves()
        curves = {_label(keys, names): pairs for names, pairs in found.items()}
        looks = styles(curves, len(axes.lines))
        is_rate = self._other is not None and is_rare(rate_of(self.against))
        if is_rate and any(x.value == 0 for pairs in curves.values() for x, _ in pairs):
            warn(f"points whose {self.against} is 0 are left out: swap the axes to see them")
            curves = {k: [(x, y) for x, y in pairs if x.value] for k, pairs in curves.items()}
        for name, pairs in curves.items():
            if ends := [(y.value, x.low, x.high) for x, y in pairs if x.high > x.low and y.value]:
                axes.hlines(*np.array(ends).T, color=looks[name]["color"], linewidth=0.8)
        tables = {k: [(x.value, y.value, y.low, y.high) for x, y in v] for k, v in curves.items()}
        draw_intervals(axes, tables, rate_of(self.measure), looks)
        across = [x.value for pairs in curves.values() for x, _ in pairs]
        if is_rate or 0 < _WIDE * min(across, default=0) <= max(across, default=0):
            decades(axes, "x")
        axes.set(xlabel=plain(title_of(self.against)))
        axes.set(ylabel=plain(self._own.title.replace(", at ", ",\nat ")))
        if self._other is not None:
            axes.set(xlabel=plain(f"{self._other.title}\n(numbers: {title_of(self._along)})"))
            axes.margins(0.1)
            mark_values(axes, [(*self._marks(curves[k]), looks[k]["color"]) for k in curves])

    def _marks(self, pairs: Sequence[tuple[Measurement, Measurement]]) -> tuple[list, list[str]]:
        """Return a curve's points, and the value of its axis at each."""
        texts = self._own.texts[self._along]
        points = [(x.value, y.value) for x, y in pairs]
        return points, [texts[y.place[self._along]] for _, y in pairs]


class _Series:
    """The measurements of one measure, and the values that each key of their places takes."""

    def __init__(self, measurements: Sequence[Measurement], measure: str) -> None:
        self.measure = measure
        self.all = [measurement for measurement in measurements if measurement.measure == measure]
        self.values: dict[str, dict[object, None]] = defaultdict(dict)
        for measurement in self.all:
            for key, value in measurement.place.items():
                self.values[key][value] = None
        self.texts = {key: _texts(list(values)) for key, values in self.values.items()}
        self.varying = [
            key
            for key in self.values
            if key == "designer" or len({one.place.get(key) for one in self.all}) > 1
        ]

    @property
    def title(self) -> str:
        """The measure in words, with all that is the same for its measurements."""
        fixed = {k: next(iter(v.values())) for k, v in self.texts.items() if k not in self.varying}
        names = [text for key, text in fixed.items() if key in NAMES]
        numbers = [_setting(key, text) for key, text in fixed.items() if key not in NAMES]
        title = ", ".join([title_of(self.measure), *names])
        return f"{title}, at {', '.join(numbers)}" if numbers else title

    def caption(self) -> str:
        """Return the title, and how far the intervals reach."""
        relative = is_rare(rate_of(self.measure))
        reaches = [
            max(one.high - one.value, one.value - one.low) / (one.value if relative else 1)
            for one in self.all
            if math.isfinite(one.value + one.high - one.low) and (one.value or not relative)
        ]
        if not any(reaches):
            return f"{self.title}."
        reach = max(reaches)
        if relative:
            text = f"{reach:.0%}" if reach < 1 else f"a factor of {1 + reach:.1f}"
        else:
            text = f"{reach:.2g}{' dB' * self.measure.endswith('_db')}"
        return f"{self.title}. The 95% intervals are within {text}."


def _texts(values: list) -> dict[object, str]:
    """Return each value as text. Numbers get four digits, or as many more as tell them apart."""
    for digits in range(4, 18):
        texts = {
            v: f"{v:.{digits}g}" if isinstance(v, float) and v % 1 else _whole(v) for v in values
        }
        if len(set(texts.values())) == len(texts):
            break
    return texts


def _whole(value: object) -> str:
    return f"{value + 0.0:.12g}" if isinstance(value, float) else str(value)


def _number(measurement: Measurement, key: str) -> float:
    value = measurement.place[key]
    assert isinstance(value, int | float)
    return value


def _named(keys: Sequence[str]) -> list[int]:
    return [place for place, key in enumerate(keys) if key in NAMES]


def _setting(key: str, text: str) -> str:
    """Return a value with its name and unit, as in ``SNR 20 dB``."""
    name, _, unit = title_of(key).removeprefix("set for ").partition(" (")
    return f"{name} {text} {unit.removesuffix(')')}".rstrip()


def _label(keys: Sequence[str], texts: Sequence[str]) -> str:
    pairs = zip(keys, texts, strict=True)
    return ", ".join(text if key in NAMES else _setting(key, text) for key, text in pairs if text)
