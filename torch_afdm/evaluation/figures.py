"""The figures that the commands write."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from torch import Tensor

from torch_afdm.design.problem import Problem
from torch_afdm.evaluation.plots import Styles, colours, panels
from torch_afdm.evaluation.record import drawn_reach
from torch_afdm.evaluation.report import Row
from torch_afdm.evaluation.results import Score, Sweep
from torch_afdm.waveform.metrics import decibels


def sweep_figure(sweep: Sweep) -> Figure:
    """Return the figure of a BER or CFAR run."""
    titles = {"ber": "95% intervals; \u25bc bounds a point without errors"}
    if sweep.kind == "cfar":
        titles = {
            "pd": "Per target, with 95% intervals",
            "pfa": "Beside the targets; \u25bc is a bound",
        }
    figure, row = panels(*titles.values(), *([sweep.example.title] if sweep.example else []))
    if example := sweep.example:
        _draw_surface(row[-1], example.ranges_m, example.speeds_mps, example.power_db, 0)
        row[-1].scatter(*example.targets, s=120, facecolors="none", edgecolors="r")
        row[-1].set(xlabel="Range (m)", ylabel="Speed away from the radar (m/s)")
    for axes, measure in zip(row, titles, strict=False):
        sweep._draw(axes, measure, colours(sweep.settings["designers"]))
    return figure


def comparison_figure(
    scores: Mapping[str, Score], curves: Sequence[Row], problem: Problem
) -> Figure:
    """Return the objective against its time, the CCDFs, and what a zone does to the sidelobes."""
    titles = ["What time buys, by steps and iterations" if curves else "Without side information"]
    titles += ["At the sample rate", "4x oversampled"]
    zone, best = problem.lag_weights, min(scores, key=lambda name: scores[name].objective)
    titles += ["Autocorrelation, with the zone shaded"] * (zone is not None)
    titles += [f"Mean ambiguity function: {best}"] * bool(problem.dopplers)
    figure, grid = panels(*titles)
    if problem.dopplers and (surface := scores[best].surface) is not None:
        shifts = torch.linspace(-1, 1, len(surface)) * drawn_reach(problem.dopplers)
        levels = decibels(surface)
        _draw_surface(
            grid[-1], torch.arange(problem.n), shifts, levels, float(levels.median()) + 5, 15
        )
        grid[-1].set(xlabel="Lag (samples)", ylabel="Doppler (subcarrier spacings)")
    styles = colours(scores)
    for name, score in scores.items():
        for axes, oversampled in zip(grid[1:], (False, True), strict=False):
            score._draw_peaks(axes, oversampled, label=name, **styles[name])
        if zone is not None:
            score._draw_lobes(grid[3], label=name, **styles[name])
    _draw_costs(grid[0], scores, curves, styles)
    if zone is not None:
        lags, height = np.arange(1, len(zone) + 1), (zone / zone.max()).nan_to_num().cpu()
        upright = grid[3].get_xaxis_transform()
        grid[3].fill_between(lags, height, step="mid", color="0.88", zorder=0, transform=upright)
    return figure


def _draw_surface(
    axes: Axes, across: Tensor, up: Tensor, levels_db: Tensor, top: float, span: float = 30
) -> None:
    axes.grid(False)
    mesh = axes.pcolormesh(
        across, up, levels_db.clamp(min=top - span), vmin=top - span, vmax=top, rasterized=True
    )
    axes.figure.colorbar(mesh, label="dB")


def _draw_costs(
    axes: Axes, scores: Mapping[str, Score], curves: Sequence[Row], styles: Styles
) -> None:
    families = dict.fromkeys(row["designer"] for row in curves)
    for name in families:
        rows = [row for row in curves if row["designer"] == name]
        places = [(row["microseconds"], row["objective"]) for row in rows]
        axes.plot(*zip(*places, strict=True), ".-", **styles[name])
        for row, place in zip(rows, places, strict=True):
            if row["depth"] not in (3, 6, 12, 24, 200):  # They would crowd the others.
                text = {"textcoords": "offset points", "fontsize": "x-small", **styles[name]}
                axes.annotate(str(row["depth"]), place, (3, 4), **text)
    for name, score in scores.items():
        # The baselines would flatten the scale.
        if score.microseconds and not score.side_information_bits and name not in families:
            axes.plot(score.microseconds, score.objective, "o", markersize=4, **styles[name])
    axes.set(xlabel="Time per block (\u00b5s)", ylabel="Objective")
    if axes.lines:
        axes.set_xscale("log")
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.margins(0.08)
