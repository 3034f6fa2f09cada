"""What the harnesses return."""

import itertools
import math
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torch_afdm.checks import check_choice
from torch_afdm.evaluation.plots import Styles, add_legend, colours, own_axes
from torch_afdm.evaluation.report import Row, document
from torch_afdm.waveform.metrics import decibels

_LABELS = {
    "ber": "BER",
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
        events: Bit errors, detections or false alarms.
        trials: Bits, targets or cells.
        blocks: The independent draws that they came from.
        ebno_db: The same SNR per bit, in dB, if the sweep was asked for in those terms.
        receiver: Its name, if the sweep was given any.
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

    def as_dict(self) -> Row:
        """Return the fields that apply."""
        return {
            k: v
            for k, v in asdict(self).items()
            if k not in ("ebno_db", "receiver") or v is not None
        }


class RadarMap(NamedTuple):
    """One output of the radar's filter."""

    title: str
    power_db: Tensor  # [speeds, ranges], over the highest cell
    ranges_m: Tensor
    speeds_mps: Tensor
    targets: tuple[Tensor, Tensor]  # their ranges and speeds


@dataclass(frozen=True, repr=False)
class Sweep:
    """The points of a BER or CFAR run.

    Attributes:
        kind: ``"ber"`` or ``"cfar"``.
        settings: All that the points depend on, as plain values.
        points: In order of SNR, designer and measure.
        path: The JSON file that holds them, if any.
        reused: At how many SNRs the points came from that file.
        probes: What each stage answered to a fixed input; the file is checked against them.
        unchecked_snr_db: The SNRs whose points came from a file without probes.
        example: One range-Doppler map of a CFAR run that has an output. It is only drawn.
    """

    kind: str
    settings: dict[str, Any]
    points: list[Point]
    path: Path | None = None
    reused: int = field(default=0, compare=False)
    probes: dict[str, list[float] | None] = field(default_factory=dict, compare=False)
    unchecked_snr_db: list[float | None] = field(default_factory=list, compare=False)
    example: RadarMap | None = field(default=None, compare=False)

    def curve(
        self, designer: str, measure: str | None = None, receiver: str | None = None
    ) -> list[Point]:
        """Return a designer's points for one measure; by default ``"ber"`` or ``"pd"``.

        ``receiver`` names one, if the sweep has several.
        """
        if receivers := self.settings.get("receivers"):
            alone = next(iter(receivers)) if len(receivers) == 1 else None
            receiver = check_choice("receiver", receiver or alone, receivers)
        wanted = designer, measure or ("ber" if self.kind == "ber" else "pd"), receiver
        return [p for p in self.points if (p.designer, p.measure, p.receiver) == wanted]

    def as_dict(self) -> dict[str, Any]:
        """Return what the JSON file holds."""
        content = document(
            self.kind, settings=self.settings, points=[p.as_dict() for p in self.points]
        )
        if self.points and {point.snr_db for point in self.points} <= set(self.unchecked_snr_db):
            return content | {"format_version": 1}  # Nothing newer has joined them.
        return content | {"probes": self.probes, "unchecked_snr_db": self.unchecked_snr_db}

    def plot(self, ax: Axes | None = None, *, measure: str | None = None) -> Axes:
        """Draw each designer's curve with its 95% intervals, and return the axes.

        Args:
            ax: Where to draw; a new pyplot figure by default.
            measure: As for :meth:`curve`.
        """
        measures = list(dict.fromkeys(point.measure for point in self.points))
        measure = check_choice(
            "measure", measure or ("ber" if self.kind == "ber" else "pd"), measures
        )
        ax = own_axes(ax)
        self._draw(ax, measure, colours(self.settings["designers"]))
        add_legend(ax)
        return ax

    def __repr__(self) -> str:
        snrs = sorted({point.snr_db for point in self.points if point.snr_db is not None})
        span = f" from {snrs[0]:g} to {snrs[-1]:g} dB" if snrs else ""
        names = ", ".join(self.settings["designers"])
        return f"Sweep({self.kind} of {names} at {len(snrs)} SNRs{span})"

    def _draw(self, axes: Axes, measure: str, styles: Styles) -> None:
        """Draw rates with their intervals. A triangle bounds a point without events."""
        logarithmic = not measure.startswith("pd")
        per_bit = all(point.ebno_db is not None for point in self.points)
        dashes = zip(
            self.settings.get("receivers", [None]), itertools.cycle(["-", "--", ":", "-."])
        )
        for name, (receiver, dash) in itertools.product(self.settings["designers"], dashes):
            points = [p for p in self.curve(name, measure, receiver) if p.snr_db is not None]
            style = {"linestyle": dash, "label": f"{name}, {receiver}" if receiver else name}
            rows = [(p.ebno_db if per_bit else p.snr_db, p.rate, p.low, p.high) for p in points]
            table = np.array(rows).reshape(-1, 4)
            seen = table[:, 1] > 0 if logarithmic else np.ones(len(table), bool)
            snr, rate, low, high = table[seen].T
            [line] = axes.plot(snr, rate, marker=".", **style | styles[name])
            axes.vlines(snr, low, high, color=line.get_color())
            axes.scatter(*table[~seen][:, [0, 3]].T, marker="v", color=line.get_color())
        axes.set(xlabel="Eb/N0 (dB)" if per_bit else "SNR (dB)", ylabel=_LABELS[measure])
        axes.set_yscale("log" if logarithmic else "linear")


@dataclass(frozen=True, repr=False)
class Score:
    """How one designer did on the blocks of a comparison.

    Attributes:
        objective: The mean; 1 for conventional AFDM.
        objective_error: Its standard error.
        papr_db: PAPR that 1% of blocks exceed, at the sample rate.
        papr_4x_db: The same, 4x oversampled.
        sidelobes_db: Mean sidelobe power over the main lobe's, unweighted, for the problem's ACF.
        microseconds: Design time per block, in batches.
        side_information_bits: What the receiver must be told per block.
        agreement: Correlation of theta with the reference designer's; None without either.
        evm_db: Mean error power behind the problem's amplifier; None without one.
        aclr_db: Adjacent-channel leakage ratio; None unless the amplifier runs at 3x or more.
        peaks_db: Each block's PAPR at the sample rate and 4x oversampled, ``[2, blocks]``. Beyond
            a million blocks, and when loaded from a file, it holds evenly spaced quantiles.
        lobes: Mean power and mean magnitude of lags 1 to n - 1, linear, ``[2, n - 1]``.
        papr_stream_db: As ``papr_4x_db``, but for blocks that are sent at the sample rate with a
            guard of n/4, and interpolated by a radio as one stream.
        zone_db: Mean sidelobe power over the problem's lag weights and Doppler shifts, if any.
        backend: In words, whether the designer ran compiled, or why not.
        surface: With Doppler shifts, the ambiguity function's mean power ``[49, n]``, for shifts
            evenly spread to one spacing beyond the largest, on both sides. Files do not hold it.
    """

    objective: float
    objective_error: float
    papr_db: float
    papr_4x_db: float
    sidelobes_db: float
    microseconds: float
    side_information_bits: int
    agreement: float | None
    evm_db: float | None
    aclr_db: float | None
    peaks_db: Tensor
    lobes: Tensor
    papr_stream_db: float = math.nan
    zone_db: float | None = None
    backend: str | None = None
    surface: Tensor | None = None

    def as_dict(self) -> dict[str, Any]:
        """Return the single numbers."""
        values = ((entry.name, getattr(self, entry.name)) for entry in fields(self))
        return {
            name: value for name, value in values if name not in ("peaks_db", "lobes", "surface")
        }

    def plot(self, ax: Axes | None = None, *, oversampled: bool = False, **style: Any) -> Axes:
        """Draw the CCDF of the PAPR, and return the axes. ``style`` goes to Matplotlib's line."""
        ax = own_axes(ax)
        self._draw_peaks(ax, oversampled, **style)
        return ax

    def __repr__(self) -> str:
        return (
            f"Score(objective={self.objective:.3f}, papr_db={self.papr_db:.2f}, "
            f"sidelobes_db={self.sidelobes_db:.2f}, ...)"
        )

    def _draw_peaks(self, axes: Axes, oversampled: bool, **style: Any) -> None:
        if not len(peaks := self.peaks_db[int(oversampled)].numpy()):
            raise ValueError("the file that this score came from holds no distribution of the PAPR")
        shares = np.geomspace(1, min(10 / len(peaks), 0.1), 200)
        axes.semilogy(np.quantile(peaks, 1 - shares), shares, **style)
        axes.set(xlabel="PAPR (dB)", ylabel="CCDF")

    def _draw_lobes(self, axes: Axes, **style: Any) -> None:
        axes.plot(
            range(1, self.lobes.shape[1] + 1), decibels(self.lobes[0]).clamp(min=-70), **style
        )
        axes.set(xlabel="Lag (samples)", ylabel="Mean sidelobe power (dB)")


class Scores(dict[str, Score]):
    """Each designer's score, by its name."""

    def plot(self, ax: Axes | None = None, *, oversampled: bool = False) -> Axes:
        """Draw each designer's CCDF of the PAPR, and return the axes."""
        ax = own_axes(ax)
        for name, style in colours(self).items():
            self[name].plot(ax, oversampled=oversampled, label=name, **style)
        add_legend(ax)
        return ax
