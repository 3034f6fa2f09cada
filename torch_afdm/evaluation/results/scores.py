"""What a comparison returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torch_afdm.design.backend import COMPILED
from torch_afdm.drawing.axes import decades, ones_twos_fives
from torch_afdm.drawing.figures import Panel, own_axes
from torch_afdm.drawing.peaks import ccdf, draw_ccdf
from torch_afdm.drawing.styles import styles
from torch_afdm.parts.base import settings_of
from torch_afdm.waveform.metrics import decibels
from .ambiguity import draw_ambiguity
from .base import Result
from .curves import draw_lobes
from .files import Row, document
from .measurements import Measurement
from .tables import AMPLIFIER_COLUMNS, Table, rate_text, share_of_data, table_of

# Shares of blocks above each stored PAPR: even in the bulk, and ever finer in the tail.
_SHARES = np.r_[np.linspace(1, 0.1, 46)[:-1], np.geomspace(0.1, 1e-6, 51), 0]
_IN_TORCH = "In torch, wholly or in part, so this time is not like for like with a compiled one"
_ZONE = "lag_weights", "doppler_reach", "band", "acf"
_LABELLED = 1, 2, 4, 5, 8, 10, 20, 32, 50, 500  # depths; more would crowd each other
_COLUMNS = {
    "designer": ("designer", ""),
    "objective": ("objective", ".3f"),
    "papr_db": ("PAPR dB", ".2f"),
    "papr_4x_db": ("PAPR 4x dB", ".2f"),
    "papr_stream_db": ("as a stream", ".2f"),
    "sidelobes_db": ("sidelobes dB", ".2f"),
    "zone_db": ("in the zone", ".2f"),
    "microseconds": ("us/block", ""),
    "side_information_bits": ("side bits", "d"),
    "agreement": ("agreement", ".2f"),
    **AMPLIFIER_COLUMNS,
}


@dataclass(frozen=True, repr=False)
class Score:
    """How one designer did on the blocks of a comparison.

    Attributes:
        objective: The mean; 1 for conventional AFDM.
        objective_error: Its standard error.
        papr_db: PAPR that 1% of blocks exceed, at the sample rate.
        papr_4x_db: The same, 4x oversampled.
        sidelobes_db: Mean sidelobe power over the main lobe's, unweighted, for the problem's ACF.
        microseconds: Time per block, in batches: the designer's, or a whole transmitter's.
        side_information_bits: What the receiver must be told per block.
        agreement: Correlation of theta with the reference designer's; None without either, and
            between rotations and offsets.
        evm_db: The data's error over its useful power behind the problem's amplifier, with one gain
            for all blocks; None without an amplifier.
        equalized_evm_db: The same with a gain for each frequency, as a limit on the EVM takes it.
        aclr_db: In-band power over that in the worse adjacent channel, each summed over all blocks;
            None unless the amplifier runs at 3x or more.
        peaks_db: Each block's PAPR at the sample rate and 4x oversampled, ``[2, blocks]``. Beyond
            a million blocks, and when loaded from a file, it holds evenly spaced quantiles.
        lobes: Mean power and mean magnitude of lags 1 to n - 1, linear, ``[2, n - 1]``.
        papr_stream_db: As ``papr_4x_db``, but for blocks that are sent at the sample rate with a
            guard of n/4, and interpolated by a radio as one stream.
        zone_db: Mean sidelobe power over the problem's lag weights and Doppler shifts, if any.
            For a train it is the whole train's, while the other sidelobes are each block's.
        backend: In words, whether all that was timed ran compiled, or why not.
        surface: With Doppler shifts or a train, the ambiguity function's mean power ``[49, n]``,
            for shifts evenly spread to ``doppler_reach`` on both sides. A file holds only that of
            the lowest objective.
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
    equalized_evm_db: float | None = None

    def as_dict(self) -> Row:
        """Return the single numbers."""
        return {k: v for k, v in vars(self).items() if k not in ("peaks_db", "lobes", "surface")}

    def plot(self, ax: Axes | None = None, *, oversampled: bool = False, **style: Any) -> Axes:
        """Draw the CCDF of the PAPR, and return the axes. ``style`` goes to Matplotlib's line."""
        if not len(peaks := self.peaks_db[int(oversampled)].numpy()):
            raise ValueError("the file that this score came from holds no distribution of the PAPR")
        draw_ccdf(ax := own_axes(ax), ccdf(peaks), 4 if oversampled else 1, style)
        return ax

    def __repr__(self) -> str:
        return (
            f"Score(objective={self.objective:.3f}, papr_db={self.papr_db:.2f}, "
            f"sidelobes_db={self.sidelobes_db:.2f}, ...)"
        )


class Cost(NamedTuple):
    """A designer's mean objective and its time per block, at a number of steps or iterations."""

    designer: str
    depth: int
    blocks: int
    objective: float
    microseconds: float = math.inf


class Scores(Result, dict[str, Score]):
    """The :class:`Result` of a comparison: each designer's :class:`Score`, by its name.

    Attributes:
        lag_weights: The problem's, ``[n - 1]``, if it has any.
        doppler_reach: The largest shift of the scores' surfaces, in subcarrier spacings.
        band: The least and the largest shift of the zone, if they are known.
        acf: The problem's, if it is known.
        tradeoff: Designers at several depths, which the command adds.
        rates: By designer, each BER or Pd that the command adds, with the ends of its interval.
    """

    settings: dict[str, object]
    path: Path | None = None
    lag_weights: Sequence[float] | None = None
    doppler_reach: float | None = None
    band: Sequence[float] | None = None
    acf: str | None = None
    tradeoff: Sequence[Cost] = ()
    rates: Mapping[str, Row] = {}

    def rows(self) -> list[Row]:
        return [{"designer": k, **v.as_dict(), **self.rates.get(k, {})} for k, v in self.items()]

    def measurements(self) -> list[Measurement]:
        measurements = super().measurements()
        for one in measurements:
            if one.measure == "microseconds" and _in_torch(self[str(one.place["designer"])]):
                one.place["backend"] = "in torch"
        return measurements

    def notes(self) -> list[str]:
        snrs = {"The BER": self.settings.get("ber"), "Pd": self.settings.get("pd")}
        rates = (f"{k} is at an SNR of {v:g} dB." for k, v in snrs.items() if v is not None)
        return [self._caption(), *rates]

    def main_measures(self) -> list[str]:
        row = self.rows()[0]
        peaks = "papr_db" if self.settings.get("oversampling", 1) == 1 else "papr_4x_db"
        sidelobes = "sidelobes_db" if row["zone_db"] is None else "zone_db"
        return [peaks, sidelobes, *(key for key in row if f"{key}_high" in row)]

    def as_dict(self) -> dict[str, object]:
        tradeoff = [cost._asdict() for cost in self.tradeoff]
        content = {"settings": self.settings, "designers": self.rows(), "tradeoff": tradeoff}
        return document("compare", self.version) | content

    def curves(self) -> dict[str, object]:
        curves = {k: _curves(v, k == self._best) for k, v in self.items() if v.peaks_db.numel()}
        return {"curves": curves, "zone": settings_of(self, *_ZONE)}

    def parts(self) -> list[Table | str]:
        rows, columns = self.rows(), dict(_COLUMNS)
        for key in (key for key in rows[0] if f"{key}_high" in rows[0]):
            columns[key] = "Pd" if key == "pd" else f"BER {key[4:]}".strip(), ""
            for row in (row for row in rows if row[key] is not None):
                row[key] = rate_text(key, row[key], row[f"{key}_high"])
        if self._is_of_trains:  # Their objective spans decades.
            columns["objective"] = "objective", "#.3g"
        marked = any(map(_in_torch, self.values()))
        for row, score in zip(rows, self.values(), strict=True):
            row["microseconds"] = f"{score.microseconds:.2f}"
            if marked:
                row["microseconds"] = f"{score.microseconds:.2f}{'*' if _in_torch(score) else ' '}"
        ways = [
            f"Ran {way}: {', '.join(name for name in self if self[name].backend == way)}"
            for way in dict.fromkeys(score.backend for score in self.values() if score.backend)
        ]
        if marked:
            ways.insert(0, f"* {_IN_TORCH}.")
        return [self._caption(), table_of(rows, columns), "\n".join(ways)]

    def panels(self) -> dict[str, Panel]:
        """Return ``objective``, ``papr``, ``papr_4x``, ``acf``, and with shifts ``ambiguity``."""
        peaks = all(score.peaks_db.numel() for score in self.values())  # An old file may have none.
        zone = self.lag_weights is not None
        timed = any(map(self._costs, self))
        panels = {
            "objective": Panel("Objective against run time", self._draw_costs, timed or not peaks),
            "papr": Panel("PAPR at the sample rate", partial(self._draw_peaks, False), peaks),
            "papr_4x": Panel("PAPR, 4x oversampled", partial(self._draw_peaks, True), peaks),
        }
        if peaks:
            title = "Autocorrelation, with the zone shaded" if zone else "Autocorrelation"
            panels["acf"] = Panel(title, self._draw_lobes, zone)
        if (surface := self[self._best].surface) is not None:
            title = f"Mean ambiguity function: {self._best}"
            draw = partial(draw_ambiguity, decibels(surface).numpy(), **settings_of(self, *_ZONE))
            panels["ambiguity"] = Panel(title, draw)
        return panels

    def plot(
        self, ax: Axes | None = None, *, oversampled: bool = False, panel: str | None = None
    ) -> Axes:
        """Draw each designer's CCDF of the PAPR, or another panel, and return the axes."""
        return super().plot(ax, panel=panel or ("papr_4x" if oversampled else "papr"))

    @property
    def _best(self) -> str:
        return min(self, key=lambda name: self[name].objective)

    @property
    def _is_of_trains(self) -> bool:
        return self.settings.get("train_blocks", 1) != 1

    def _caption(self) -> str:
        known, text = self.settings, ""
        if known:
            kind = "" if known.get("symbols") else f"{known['constellation']} "
            text = f"{known['blocks']:,} {kind}blocks of {known['n']}. "
        if self._is_of_trains:
            text += f"The objective and the zone are those of trains of {known['train_blocks']}. "
        text += "PAPR is at CCDF 1e-2. At 4x it is that of each block alone, then of critically "
        text += "sampled blocks as a stream."
        if any(score.agreement is not None for score in self.values()):
            text += f" Agreement is the correlation with the theta of {known.get('reference')}."
        return f"{text} {share_of_data(known.get('frame'))}".rstrip()

    def _draw_peaks(self, oversampled: bool, axes: Axes) -> None:
        for name, style in styles(self, len(axes.lines), dense=True).items():
            self[name].plot(axes, oversampled=oversampled, **style)

    def _draw_lobes(self, axes: Axes) -> None:
        for name, style in styles(self, len(axes.lines), dense=True).items():
            draw_lobes(axes, self[name].lobes[0].numpy(), style)
        if (weights := self.lag_weights) is not None:
            lags = np.arange(len(weights)) + 1
            height = np.divide(weights, max(weights) or 1)
            edge = axes.get_xaxis_transform()
            axes.fill_between(lags, height, step="mid", color="0.92", zorder=0, transform=edge)

    def _costs(self, name: str) -> list[Cost]:
        """Return a designer at its depths, or else alone. The baselines would flatten the scale."""
        score = self[name]
        costs = [cost for cost in self.tradeoff if cost.designer == name]
        alone = [Cost(name, 0, 0, score.objective, score.microseconds)]
        return costs or alone * (score.microseconds > 0 and not score.side_information_bits)

    def _draw_costs(self, axes: Axes) -> None:
        for name, style in styles(self, len(axes.lines)).items():
            if not (costs := self._costs(name)):
                continue
            places = [(cost.microseconds, cost.objective) for cost in costs]
            axes.plot(*zip(*places, strict=True), **style)
            text: dict = {"textcoords": "offset points", "size": "small", "color": style["color"]}
            labelled = math.inf  # Where a curve has levelled off, labels would pile up.
            for cost, place in zip(costs, places, strict=True):
                if cost.depth in _LABELLED and cost.objective < 0.995 * labelled:
                    labelled = cost.objective
                    axes.annotate(str(cost.depth), place, (3, 4), **text)
            if _in_torch(self[name]):
                axes.annotate("in torch", places[0], (0, -10), ha="center", **text)
        axes.set(xlabel="Time per block (\u00b5s)", ylabel="Objective J")
        axes.margins(0.1)
        if axes.lines:
            ones_twos_fives(axes)
            if self._is_of_trains:
                decades(axes, "y")


def _in_torch(score: Score) -> bool:
    return score.backend not in (None, COMPILED)


def scores_of(content: dict[str, Any], path: Path) -> Scores:
    """Return the comparison that a file holds."""
    rows = {row.pop("designer"): row for row in content["designers"]}
    own = Score.__annotations__
    scores = Scores({k: _score(row, content.get("curves", {}).get(k)) for k, row in rows.items()})
    scores.settings = content["settings"]
    scores.path = path
    vars(scores).update({name: content.get("zone", {}).get(name) for name in _ZONE})
    scores.version = content["measured_in_version"]
    scores.tradeoff = [Cost(**cost) for cost in content.get("tradeoff", ())]
    scores.rates = {k: {key: row[key] for key in row if key not in own} for k, row in rows.items()}
    return scores


def _curves(score: Score, with_surface: bool) -> dict[str, object]:
    return {
        "blocks": score.peaks_db.shape[1],
        "ccdf": _SHARES.tolist(),
        "papr_db": np.quantile(score.peaks_db.numpy(), 1 - _SHARES, axis=1).T.round(3).tolist(),
        "lobes": score.lobes.tolist(),
        "surface": score.surface.tolist() if with_surface and score.surface is not None else None,
    }


def _score(row: dict[str, Any], curves: dict[str, Any] | None) -> Score:
    # JSON has no NaN, so null stands for it wherever a number is due.
    known = {f.name: math.nan if f.type is float else None for f in fields(Score) if f.name in row}
    values: dict = known | {name: row[name] for name in known if row[name] is not None}
    values["peaks_db"] = values["lobes"] = torch.empty(2, 0, dtype=torch.float64)
    if curves:
        even = np.linspace(0, 1, curves["blocks"])
        below = 1 - np.array(curves["ccdf"])
        peaks = np.stack([np.interp(even, below, levels) for levels in curves["papr_db"]])
        arrays = {"peaks_db": peaks, "lobes": curves["lobes"], "surface": curves.get("surface")}
        values |= {k: torch.from_numpy(np.array(v)) for k, v in arrays.items() if v is not None}
    return Score(**values)
