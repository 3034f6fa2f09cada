"""What the BER and CFAR harnesses return."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torch_afdm.check as check
from .base import Result
from .files import FORMAT_VERSION, Row, document
from .plots import Styles, add_legend, colours, draw_surface, own_axes, panels
from .tables import AMPLIFIER_COLUMNS, rate_text, share_of_data, table_of

_STORED_CELLS = 2**16  # of a range-Doppler map
_PANELS = {
    "ber": {"ber": "95% intervals; \u25bc bounds a point without errors"},
    "cfar": {
        "pd": "Per target, with 95% intervals",
        "pfa": "Beside the targets; \u25bc is a bound",
    },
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
    **AMPLIFIER_COLUMNS,
}
_LABELS = {
    "ber": "BER",
    "bler": "Block error rate",
    "pd": "Detection probability",
    "pd_all": "Probability of detecting all",
    "pfa": "False alarms per cell",
}


@dataclass(frozen=True)
class Point:
    """One rate of one designer at one SNR.

    Attributes:
        designer: Its name.
        snr_db: In dB; None for noise alone.
        measure: What was counted.
        rate: ``events / trials``. Where there are no events, quote ``high`` instead.
        low: Lower end of the 95% confidence interval.
        high: Its upper end.
        events: Bit errors, failed codewords, detections or false alarms.
        trials: Bits, codewords, targets or cells.
        blocks: The independent draws that they came from: with a code, the codewords.
        ebno_db: The same SNR per bit, in dB, if the sweep was asked for in those terms.
        receiver: Its name, if the sweep was given any.
        target_pfa: The measured false-alarm rate that the threshold was set for, if it was.
    """

    designer: str
    snr_db: float | None
    measure: str
    rate: float
    low: float
    high: float
    events: int
    trials: int
    blocks: int
    ebno_db: float | None = None
    receiver: str | None = None
    target_pfa: float | None = None

    def as_dict(self) -> Row:
        """Return the fields that apply."""
        return {k: v for k, v in vars(self).items() if v is not None or k == "snr_db"}


class RadarMap(NamedTuple):
    """One output of the radar's filter."""

    title: str
    power_db: Tensor  # [speeds, ranges], over the highest cell
    ranges_m: Tensor
    speeds_mps: Tensor
    targets: Tensor  # [2, targets]: their ranges and speeds


@dataclass(frozen=True, repr=False)
class Sweep(Result):
    """The :class:`Result` of a BER or CFAR run.

    Attributes:
        kind: ``"ber"`` or ``"cfar"``.
        settings: All that the points depend on, as plain values.
        points: In order of SNR, designer and measure.
        path: The JSON file that holds them, if any.
        reused: At how many SNRs the points came from that file.
        probes: What each stage answered to a fixed input; the file is checked against them.
        unchecked_snr_db: The SNRs whose points came from a file without probes.
        example: One range-Doppler map of a CFAR run, for the figure.
        amplifier: By designer, both EVMs and the ACLR as in :class:`Score`, on up to 2,000
            blocks. None unless the amplifier runs oversampled.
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
        wanted = designer, measure or next(iter(_PANELS[self.kind])), receiver
        if target_pfa not in (None, *(rates := self.settings.get("measured_pfa", ()))):
            raise ValueError(f"target_pfa is {target_pfa}, but the sweep has {list(rates)}")
        points = (p for p in self.points if (p.designer, p.measure, p.receiver) == wanted)
        return [p for p in points if target_pfa in (None, p.target_pfa)]

    def rows(self) -> list[Row]:
        return [point.as_dict() for point in self.points]

    def as_dict(self) -> dict[str, object]:
        # Without probes, a later run cannot tell whether any of the points still holds.
        snrs = list(dict.fromkeys(point.snr_db for point in self.points))
        content = document(self.kind, self.version) | {"settings": self.settings}
        content |= {"points": self.rows(), "probes": self.probes}
        content["unchecked_snr_db"] = self.unchecked_snr_db if self.probes else snrs
        return content | ({"amplifier": self.amplifier} if self.amplifier else {})

    def curves(self) -> dict[str, object]:
        if self.example is None or self.example.power_db.numel() > _STORED_CELLS:
            return {}
        arrays = (
            torch.stack([*values]).double().nan_to_num(neginf=-999) for values in self.example[1:]
        )
        return {"map": [self.example.title, *(a.round(decimals=2).tolist() for a in arrays)]}

    def table(self) -> str:
        rows = self.rows()
        for p, row in zip(self.points, rows, strict=True):
            row["snr_db"] = "noise" if p.snr_db is None else f"{round(p.snr_db, 4):g}"
            row["rate"] = rate_text(p.measure, p.rate, p.high)
            row["low"] = " to ".join(rate_text(p.measure, end) for end in (p.low, p.high))
        amplified = [{"designer": name, **row} for name, row in (self.amplifier or {}).items()]
        tables = (table_of(part, _COLUMNS) for part in (rows, amplified) if part)
        notes = share_of_data(self.settings.get("frame")), _code_text(self.settings.get("code"))
        return "\n\n".join(filter(None, [*notes, *tables]))

    def figure(self) -> Figure:
        titles, example = dict(_PANELS[self.kind]), self.example
        if "code" in self.settings:
            titles["bler"] = "Codewords with an error"
        if "measured_pfa" in self.settings:
            titles["roc"] = "Against the measured false-alarm rate"
        figure, row = panels(*titles.values(), *([example.title] if example else []))
        for axes, measure in zip(row, titles, strict=False):
            draw_rates(self, axes, measure, colours(self.settings["designers"]))
        if example:
            levels, ranges, speeds = (values.numpy() for values in example[1:4])
            draw_surface(row[-1], ranges, speeds, levels, 0, 30)
            ranges, speeds = (values.numpy() for values in example.targets)
            row[-1].scatter(ranges, speeds, s=120, facecolors="none", edgecolors="r")
            row[-1].set(xlabel="Range (m)", ylabel="Speed away from the radar (m/s)")
        return add_legend(figure)

    def plot(self, ax: Axes | None = None, *, measure: str | None = None) -> Axes:
        """Draw each designer's curve with its 95% intervals, and return the axes.

        Args:
            ax: Where to draw; a new pyplot figure by default.
            measure: As for :meth:`curve`. A sweep at measured false-alarm rates also has ``"roc"``,
                which draws Pd against them; its other measures are drawn for the lowest.
        """
        measures = list(dict.fromkeys(point.measure for point in self.points))
        measures += ["roc"] * ("measured_pfa" in self.settings)
        measure = check.choice("measure", measure or next(iter(_PANELS[self.kind])), measures)
        styles = colours(self.settings["designers"])
        return add_legend(draw_rates(self, own_axes(ax), measure, styles))

    def __repr__(self) -> str:
        snrs = sorted({point.snr_db for point in self.points if point.snr_db is not None})
        span = f" from {snrs[0]:g} to {snrs[-1]:g} dB" if snrs else ""
        names = ", ".join(self.settings["designers"])
        return f"Sweep({self.kind} of {names} at {len(snrs)} SNRs{span})"


def _code_text(code: Mapping[str, int] | None) -> str:
    if code is None:
        return ""
    k, n, blocks = code["message_bits"], code["code_bits"], code["blocks"]
    span = f"{blocks:g} blocks" if blocks > 1 else "one block"
    return f"An LDPC codeword has {k:g} message bits in {n:g}, a rate of {k / n:.3g}, in {span}."


def draw_rates(sweep: Sweep, axes: Axes, measure: str, styles: Styles) -> Axes:
    """Draw rates with their intervals. A triangle bounds a point without events."""
    if measure == "roc":
        return _draw_roc(sweep, axes, styles)
    logarithmic, settings = not measure.startswith("pd"), sweep.settings
    per_bit = all(point.ebno_db is not None for point in sweep.points)
    pfa = min(settings.get("measured_pfa", [None]))  # The ROC shows any others.
    dashes = zip(settings.get("receivers", [None]), itertools.cycle(["-", "--", ":", "-."]))
    for name, (receiver, dash) in itertools.product(settings["designers"], dashes):
        points = [p for p in sweep.curve(name, measure, receiver, pfa) if p.snr_db is not None]
        style = {"linestyle": dash, "label": f"{name}, {receiver}" if receiver else name}
        rows = [(p.ebno_db if per_bit else p.snr_db, p.rate, p.low, p.high) for p in points]
        table = np.array(rows).reshape(-1, 4)
        seen = table[:, 1] > 0 if logarithmic else np.ones(len(table), bool)
        snr, rate, low, high = table[seen].T
        [line] = axes.plot(snr, rate, marker=".", **style | styles[name])
        axes.vlines(snr, low, high, color=line.get_color())
        axes.scatter(*table[~seen][:, [0, 3]].T, marker="v", color=line.get_color())
    label = _LABELS[measure] + (f", set for Pfa {pfa:g}" if pfa else "")
    axes.set(xlabel="Eb/N0 (dB)" if per_bit else "SNR (dB)", ylabel=label)
    axes.set_yscale("log" if logarithmic else "linear")
    return axes


def _draw_roc(sweep: Sweep, axes: Axes, styles: Styles) -> Axes:
    """Draw Pd against the false alarms of the same trials, with both intervals, for each SNR."""
    snrs = list(dict.fromkeys(point.snr_db for point in sweep.points))
    for name, (snr_db, marker) in itertools.product(
        sweep.settings["designers"], zip(snrs, itertools.cycle("osD^P"))
    ):
        (pfa, *across), (pd, *up) = (
            np.array([(p.rate, p.low, p.high) for p in curve if p.snr_db == snr_db]).T
            for curve in (sweep.curve(name, "pfa"), sweep.curve(name, "pd"))
        )
        label = f"{name}, {snr_db:g} dB" if len(snrs) > 1 else name
        style = {"marker": marker, "markersize": 4, "label": label}
        [line] = axes.plot(pfa, pd, **style | styles[name])
        axes.hlines(pd, *across, color=line.get_color(), linewidth=0.8)
        axes.vlines(pfa, *up, color=line.get_color(), linewidth=0.8)
    axes.set(xlabel=_LABELS["pfa"], ylabel=_LABELS["pd"], xscale="log")
    return axes


def sweep_of(content: dict[str, Any], path: Path) -> Sweep:
    """Return the sweep that a file holds."""
    kind, example = content["format"].removeprefix("torch-afdm "), content.get("map")
    unchecked = list(content["unchecked_snr_db"])
    points, probes = [Point(**point) for point in content["points"]], dict(content["probes"])
    sweep = Sweep(kind, content["settings"], points, path, 0, probes, unchecked)
    example = example and RadarMap(example[0], *map(torch.tensor, example[1:]))
    amplifier, version = content.get("amplifier"), content["format_version"]
    return replace(sweep, example=example, amplifier=amplifier, version=version)
