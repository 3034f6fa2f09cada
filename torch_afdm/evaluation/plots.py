"""Figures of results. They use no pyplot state, and need no display."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_afdm.evaluation.results import Score, Sweep

Styles = Mapping[str, dict[str, Any]]


def panels(*titles: str) -> tuple[Figure, list[Axes]]:
    """Return a figure with one gridded panel for each title."""
    figure = Figure(figsize=(max(4.6 * len(titles), 6.4), 4.6), layout="constrained")
    row = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for axes, title in zip(row, titles, strict=True):
        axes.set_title(title, fontsize="medium")
        axes.grid(alpha=0.3)
    return figure, row


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure, with one legend for all its panels."""
    entries = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    # Matplotlib would read the dollars in a user's name as mathematics.
    shown = {
        str(name).replace("$", r"\$"): line
        for name, line in entries.items()
        if str(name)[:1] != "_"
    }
    columns = int(figure.get_figwidth() / 2.1)
    figure.legend(
        shown.values(),
        shown,
        loc="outside lower center",
        ncols=columns,
        fontsize="small",
        frameon=False,
    )
    figure.savefig(path, dpi=110)


def draw_ccdf(axes: Axes, scores: Mapping[str, Score], oversampled: bool, styles: Styles) -> None:
    """Draw the share of blocks whose PAPR exceeds each level."""
    for name, score in scores.items():
        peaks = score.peaks_db[int(oversampled)].numpy()
        shares = np.geomspace(1, min(10 / len(peaks), 0.1), 200)
        axes.semilogy(np.quantile(peaks, 1 - shares), shares, label=name, **styles[name])
    axes.set(xlabel="PAPR (dB)", ylabel="CCDF")


def draw_rates(axes: Axes, sweep: Sweep, measure: str, styles: Styles) -> None:
    """Draw rates with their intervals. A triangle bounds a point without events."""
    logarithmic = not measure.startswith("pd")
    for name in sweep.settings["designers"]:
        points = [point for point in sweep.curve(name, measure) if point.snr_db is not None]
        table = np.array([(p.snr_db, p.rate, p.low, p.high) for p in points]).reshape(-1, 4)
        seen = table[:, 1] > 0 if logarithmic else np.ones(len(table), bool)
        snr, rate, low, high = table[seen].T
        [line] = axes.plot(snr, rate, marker=".", label=name, **styles[name])
        axes.vlines(snr, low, high, color=line.get_color())
        axes.scatter(*table[~seen][:, [0, 3]].T, marker="v", color=line.get_color())
    label = {"ber": "BER", "pd": "Detection probability", "pfa": "False alarms per cell"}[measure]
    axes.set(xlabel="SNR (dB)", ylabel=label, yscale="log" if logarithmic else "linear")


def sweep_figure(sweep: Sweep) -> Figure:
    """Return the figure of a BER or CFAR run."""
    styles = _cycle(sweep.settings["designers"])
    titles = {"ber": "95% intervals; \u25bc bounds a point without errors"}
    if sweep.kind == "cfar":
        titles = {
            "pd": "Per target, with 95% intervals",
            "pfa": "Beside the targets; \u25bc is a bound",
        }
    figure, row = panels(*titles.values())
    for axes, measure in zip(row, titles, strict=True):
        draw_rates(axes, sweep, measure, styles)
    return figure


def comparison_figure(scores: Mapping[str, Score]) -> Figure:
    """Return the CCDFs, and the objective against the time that it took."""
    figure, (plain, fine, cost) = panels(
        "At the sample rate", "4x oversampled", "Without side information"
    )
    styles = _cycle(scores)
    draw_ccdf(plain, scores, False, styles)
    draw_ccdf(fine, scores, True, styles)
    for name, score in scores.items():
        # The baselines ignore the objective, and would flatten the scale.
        if score.microseconds and not score.side_information_bits:
            place = score.microseconds, score.objective
            cost.scatter(*place, **styles[name])
            cost.annotate(
                name,
                place,
                (0, 6),
                textcoords="offset points",
                ha="center",
                fontsize="small",
                parse_math=False,
            )
    cost.set(xlabel="Time per block (\u00b5s)", ylabel="Objective")
    cost.margins(0.25)
    cost.set_xlim(0, 1.1 * cost.get_xlim()[1])
    return figure


def _cycle(names: Mapping[str, Any]) -> Styles:
    return {name: {"color": f"C{index % 10}"} for index, name in enumerate(names)}
