"""What the BER and CFAR harnesses return."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from torch_afdm.drawing.axes import decades
from torch_afdm.drawing.figures import Panel
from torch_afdm.drawing.styles import styles
from .base import Result
from .checks import check_rows
from .crossings import Crossings, crossing_of
from .curves import RATES, draw_rates
from .files import FORMAT_VERSION, Row, document
from .latex import to_latex
from .maps import RadarMap
from .measurements import Measurement, measurements_of, place_of
from .pivots import Pivot
from .points import Point
from .tables import AMPLIFIER_COLUMNS, Table, code_text, rate_text, share_of_data, table_of
from .targets import UNITS, TargetScore, draw_errors, table_of_targets, targets_of

_MAIN = {"ber": "ber", "cfar": "pd"}
_TITLES = {
    "ber": "Bit error rate, with 95% intervals",
    "bler": "Block error rate, with 95% intervals",
    "pd": "Detection, the targets' mean, with 95% intervals",
    "pd_all": "Detection of all targets, with 95% intervals",
    "pfa": "False alarms beside the targets",
}
_COLUMNS = {
    "designer": ("designer", ""),
    "receiver": ("receiver", ""),
    "ebno_db": ("Eb/N0 dB", "g"),
    "snr_db": ("SNR dB", ""),
    "target_pfa": ("set for Pfa", "g"),
    "measure": ("measure", ""),
    "rate": ("rate", ""),
    "low": ("95% interval", ""),
    "events": ("events", ""),
    "trials": ("trials", ""),
    "nmse_db": ("NMSE dB", ".1f"),
    **AMPLIFIER_COLUMNS,
}


@dataclass(frozen=True, repr=False)
class Sweep(Result):
    """The :class:`Result` of a BER or CFAR run.

    Attributes:
        kind: ``"ber"`` or ``"cfar"``.
        settings: All that the points depend on, as plain values.
        points: In order of SNR, designer and measure.
        path: The JSON file that holds them, if any.
        reused: At how many SNRs the points came from that file.
        probes: What each part answered to a fixed input; the file is checked against them.
        unchecked_snr_db: The SNRs whose points came from a file without probes.
        example: One whole range-Doppler map of a CFAR run.
        amplifier: By designer, both EVMs and the ACLR as in :class:`Score`, on up to 2,000
            blocks. None unless the amplifier runs oversampled.
        targets: Of a CFAR run, each target's :class:`TargetScore`, by SNR and designer.
        maps: Of a CFAR run, each designer's map about the targets, for the figure.
    """

    kind: str
    settings: dict[str, Any]
    points: list[Point]
    path: Path | None = None
    reused: int = field(default=0, compare=False)
    probes: dict[str, list[float] | None] = field(default_factory=dict, compare=False)
    unchecked_snr_db: list[float | None] = field(default_factory=list, compare=False)
    example: RadarMap | None = field(default=None, compare=False)
    amplifier: Mapping[str, Row] | None = field(default=None, compare=False)
    version: int = field(default=FORMAT_VERSION, compare=False)
    targets: list[TargetScore] = field(default_factory=list, compare=False)
    maps: Mapping[str, RadarMap] = field(default_factory=dict, compare=False)

    def curve(
        self,
        designer: str,
        measure: str | None = None,
        receiver: str | None = None,
        target_pfa: float | None = None,
    ) -> list[Point]:
        """Return a designer's points for one measure; by default ``"ber"`` or ``"pd"``.

        A sweep with a code also has ``"bler"``. ``receiver`` names one, if the sweep has several.
        ``target_pfa`` picks one of its measured false-alarm rates; without it, each SNR has a
        point for every rate.
        """
        if receivers := self.settings.get("receivers"):
            alone = next(iter(receivers)) if len(receivers) == 1 else None
            receiver = check.choice("receiver", receiver or alone, receivers)
        wanted = designer, measure or _MAIN[self.kind], receiver
        if target_pfa not in (None, *(rates := self.settings.get("measured_pfa", ()))):
            raise SettingError(f"`target_pfa` is {target_pfa}, but the sweep has {list(rates)}")
        points = (p for p in self.points if (p.designer, p.measure, p.receiver) == wanted)
        return [p for p in points if target_pfa in (None, p.target_pfa)]

    def crossings(self, rate: float, measure: str | None = None) -> Crossings:
        """Return a :class:`Crossing` for each curve: the SNR at which it first reaches a rate.

        The log-odds are interpolated between the points, by a monotone cubic. The interval comes
        from those of the points, and grows by the cubic's distance from a straight line. The list
        prints as a table, and has a method ``latex()``.

        Args:
            rate: An error rate, or a detection probability.
            measure: ``"ber"``, ``"bler"``, ``"pd"`` or ``"pd_all"``. None takes each that the sweep
                has.
        """
        check.fraction("rate", rate)
        points = [point for point in self.points if point.measure != "pfa"]
        measures = dict.fromkeys(point.measure for point in points)
        wanted = measures if measure is None else [check.choice("measure", measure, measures)]
        curves = defaultdict(list)
        for point in sorted(points, key=lambda point: point.snr_db or 0.0):
            if point.measure in wanted:
                key = point.designer, point.receiver, point.measure, point.target_pfa
                curves[key].append(point)
        return Crossings(crossing_of(curve, rate) for curve in curves.values())

    def pivot(self, measure: str | None = None, against: str | None = None) -> Pivot:
        """Return one measure for each designer and SNR: a paper's table, and its figure.

        Args:
            measure: As for :meth:`curve`; or ``"nmse_db"``; or one target's, as ``"pd:2"``,
                ``"range_rmse_m:2"`` or ``"speed_rmse_mps:2"``.
            against: Another measure in place of the SNR, whose values are then marked.
        """
        by_snr = [one for one in self.measurements() if one.place.keys() & {"snr_db", "ebno_db"}]
        return Pivot(by_snr, measure or _MAIN[self.kind], against)

    def latex(self) -> str:
        """Return the :meth:`pivot` of each main measure in LaTeX, with the notes as comments."""
        tables = [part for name in self.main_measures() for part in self.pivot(name).parts()]
        if self.amplifier:
            tables.append(table_of(self._amplified(), _COLUMNS))
        return to_latex(*self.notes(), *tables)

    def main_measures(self) -> list[str]:
        measures = {point.measure for point in self.points if point.snr_db is not None}
        return [name for name in ("ber", "bler", "pd", "pfa") if name in measures]

    def measurements(self) -> list[Measurement]:
        axis = "snr_db" if any(point.ebno_db is None for point in self.points) else "ebno_db"
        measurements = []
        for p in self.points:
            if p.snr_db is None:
                measurements.append(Measurement(place_of(p), "pfa_noise", p.rate, p.low, p.high))
                continue
            place = place_of(p) | {axis: vars(p)[axis]}
            measurements.append(Measurement(place, p.measure, p.rate, p.low, p.high))
            if p.nmse_db is not None:
                measurements.append(Measurement(place, "nmse_db", p.nmse_db))
        of_targets = (one for target in self.targets for one in target.measurements())
        return [*measurements, *of_targets, *measurements_of(self._amplified())]

    def rows(self) -> list[Row]:
        return [point.as_dict() for point in self.points]

    def as_dict(self) -> dict[str, object]:
        # Without probes, a later run cannot tell whether any of the points still holds.
        snrs = list(dict.fromkeys(point.snr_db for point in self.points))
        content = {
            **document(self.kind, self.version),
            "settings": self.settings,
            "points": self.rows(),
            "probes": self.probes,
            "unchecked_snr_db": self.unchecked_snr_db if self.probes else snrs,
        }
        if self.amplifier:
            content["amplifier"] = self.amplifier
        if self.targets:
            content["targets"] = [target.as_dict() for target in self.targets]
        return content

    def curves(self) -> dict[str, object]:
        curves: dict[str, object] = {"map": self.example.as_list()} if self.example else {}
        if self.maps:
            curves["maps"] = {name: one.as_list() for name, one in self.maps.items()}
        return curves

    def parts(self) -> list[Table | str]:
        rows = self.rows()
        for p, row in zip(self.points, rows, strict=True):
            row["snr_db"] = "noise" if p.snr_db is None else f"{round(p.snr_db, 4):g}"
            row["rate"] = rate_text(p.measure, p.rate, p.high)
            row["low"] = " to ".join(rate_text(p.measure, end) for end in (p.low, p.high))
        tables = [table_of(part, _COLUMNS) for part in (rows, self._amplified()) if part]
        if self.targets:
            tables.append(table_of_targets(self.targets))
        return [*self.notes(), *tables]

    def panels(self) -> dict[str, Panel]:
        """Return one for each measure, and those of a CFAR run.

        They are ``range`` and ``speed`` for the errors, ``map:NAME`` for each designer, ``map``
        for one whole map, and at measured rates ``roc``.
        """
        measures = dict.fromkeys([_MAIN[self.kind], *(point.measure for point in self.points)])
        panels = {
            name: Panel(title, partial(self._draw_rates, name), name != "pd_all")
            for name, title in _TITLES.items()
            if name in measures
        }
        if "measured_pfa" in self.settings:
            panels["roc"] = Panel("Detection against measured false alarms", self._draw_roc)
        for quantity in (q for q in UNITS if any(target.errors(q) for target in self.targets)):
            draw = partial(draw_errors, self.targets, quantity)
            panels[quantity] = Panel(f"Error of each target's {quantity}", draw)
        panels |= {f"map:{name}": Panel(one.title, one.draw) for name, one in self.maps.items()}
        if self.example:
            panels["map"] = Panel(self.example.title, self.example.draw, not self.maps)
        return panels

    def plot(
        self, ax: Axes | None = None, *, measure: str | None = None, panel: str | None = None
    ) -> Axes:
        """Draw each designer's curve with its 95% intervals, and return the axes.

        Args:
            ax: Where to draw; a new pyplot figure by default.
            measure: As for :meth:`curve`. A sweep at measured false-alarm rates also has ``"roc"``,
                which draws Pd against them; its other measures are drawn for the lowest.
            panel: The same, by the name that all results use.
        """
        measure = measure and check.choice("measure", measure, self.panels())
        return super().plot(ax, panel=panel or measure)

    def _amplified(self) -> list[Row]:
        return [{"designer": name, **row} for name, row in (self.amplifier or {}).items()]

    def notes(self) -> list[str]:
        notes = [share_of_data(self.settings.get("frame")), code_text(self.settings.get("code"))]
        sharing = defaultdict(list)
        for name, link in self.settings.get("links", {}).items():
            if "pilots=0, empty=0)" not in link["frame"]:
                sharing[share_of_data(link["frame"])].append(name)
        notes += [f"{'; '.join(names)}: {share}" for share, names in sharing.items()]
        for name, frame in self.settings.get("frames", {}).items():
            notes.append(f"{name} has as much data and pilot energy, with its own pilots: {frame}.")
        return [*notes, self._radar_note()] if self.kind == "cfar" else notes

    def _radar_note(self) -> str:
        note = "pd is the mean over the targets, and pd_all counts trials in which all are found."
        if (loss_db := self.settings.get("taper_loss_db")) is not None:
            note += f" The taper costs {loss_db:.2f} dB of SNR."
        snrs = {point.snr_db for point in self.points} - {t.snr_db for t in self.targets}
        if lacking := ", ".join(f"{snr:g}" for snr in sorted(v for v in snrs if v is not None)):
            note += f" The stored points at {lacking} dB have no figures for each target."
        return note

    def _draw_rates(self, measure: str, axes: Axes) -> None:
        settings, curves = self.settings, {}
        pfa = min(settings.get("measured_pfa", [None]))  # The ROC shows any others.
        for name, by in itertools.product(settings["designers"], settings.get("receivers", [None])):
            points = (p for p in self.curve(name, measure, by, pfa) if p.snr_db is not None)
            curves[f"{name}, {by}" if by else name] = [point.as_dict() for point in points]
        draw_rates(axes, curves, measure, styles(curves, len(axes.lines)))
        if pfa:
            axes.set_ylabel(f"{RATES[measure]},\nset for Pfa {pfa:g}")

    def _draw_roc(self, axes: Axes) -> None:
        """Draw Pd against the false alarms of the same trials, with both intervals, at each SNR."""
        snrs = dict.fromkeys(p.snr_db for p in self.points)
        names = self.settings["designers"]
        cases = {
            f"{name}, {snr_db:g} dB" if len(snrs) > 1 else name: (name, snr_db)
            for name, snr_db in itertools.product(names, snrs)
        }
        # With several SNRs, these curves stand in one legend with those of the other panels.
        for label, style in styles(cases, len(axes.lines) + len(names) * (len(snrs) > 1)).items():
            name, snr_db = cases[label]
            (pfa, *across), (pd, *up) = (
                np.array([(p.rate, p.low, p.high) for p in curve if p.snr_db == snr_db]).T
                for curve in (self.curve(name, "pfa"), self.curve(name, "pd"))
            )
            axes.plot(pfa, pd, **style)
            axes.hlines(pd, *across, color=style["color"], linewidth=0.8)
            axes.vlines(pfa, *up, color=style["color"], linewidth=0.8)
        axes.set(xlabel=RATES["pfa"], ylabel=RATES["pd"])
        decades(axes, "x")

    def __repr__(self) -> str:
        levels = {vars(point)[axis_of(self.settings)] for point in self.points}
        snrs = sorted(levels - {None})
        span = f" from {snrs[0]:g} to {snrs[-1]:g} dB" if snrs else ""
        names = ", ".join(self.settings["designers"])
        return f"Sweep({self.kind} of {names} at {len(snrs)} SNRs{span})"


def sweep_of(content: dict[str, Any], path: Path) -> Sweep:
    """Return the sweep that a file holds."""
    kind = content["format"].removeprefix("torch-afdm ")
    example = content.get("map")
    unchecked = list(content["unchecked_snr_db"])
    points = [Point(**point) for point in content["points"]]
    probes = dict(content["probes"])
    sweep = Sweep(
        kind, content["settings"], points, path, probes=probes, unchecked_snr_db=unchecked
    )
    example = example and RadarMap.of(example)
    amplifier = content.get("amplifier")
    version = content["measured_in_version"]
    _check_points(sweep)
    if gaps := incomplete(sweep):
        where = ", ".join("noise alone" if snr is None else f"{snr:g} dB" for snr in gaps)
        warn(f"{path} lacks some of its points at {where}; resuming the run measures those again")
    sweep = replace(sweep, example=example, amplifier=amplifier, version=version)
    if kind != "cfar":
        return sweep
    designers, count = sweep.settings["designers"], len(sweep.settings["scene"]["delays"])
    return replace(
        sweep,
        targets=targets_of(content.get("targets", ()), designers, count),
        maps={name: RadarMap.of(one) for name, one in content.get("maps", {}).items()},
    )


def axis_of(settings: Mapping[str, object]) -> str:
    """Return the field that the points of one step share.

    That is the SNR, but for a sweep over Eb/N0 whose curves differ in their energy per bit.
    """
    return check.choice("axis", settings.get("axis", "snr_db"), ("snr_db", "ebno_db"))


def incomplete(sweep: Sweep) -> list[float | None]:
    """Return the steps along its axis at which a sweep has some of its points, but not all."""
    axis = axis_of(sweep.settings)
    counts = Counter(vars(point)[axis] for point in sweep.points)
    return [level for level, count in counts.items() if count < len(_expected(sweep, level))]


def _expected(sweep: Sweep, snr_db: float | None) -> set[tuple]:
    """Return the designer, the receiver, the measure and the target rate of an SNR's points."""
    settings = sweep.settings
    if sweep.kind == "cfar":
        measures = ["pfa"] if snr_db is None else ["pd", "pd_all", "pfa"]
    elif snr_db is None:
        measures = []
    else:
        measures = ["ber", "bler"] if "code" in settings else ["ber"]
    receivers, rates = (settings.get(name, [None]) for name in ("receivers", "measured_pfa"))
    return set(itertools.product(settings["designers"], receivers, measures, rates))


def _check_points(sweep: Sweep) -> None:
    """Require points that a run with the sweep's settings could have measured, each once."""
    check_rows(sweep.rows())
    unseen: dict[float | None, set[tuple]] = {}
    for point in sweep.points:
        if point.snr_db is not None:
            check.number("snr_db", point.snr_db, -200, 200)
        if (snr_db := vars(point)[axis_of(sweep.settings)]) not in unseen:
            unseen[snr_db] = _expected(sweep, snr_db)
        key = point.designer, point.receiver, point.measure, point.target_pfa
        if key not in unseen[snr_db]:
            raise ValueError(
                f"the {point.measure} of {point.designer} at an SNR of {snr_db} stands twice, or "
                "does not belong to the settings"
            )
        unseen[snr_db].remove(key)
