"""What validation shows in TensorBoard, and the picture of a learned constellation."""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_afdm.predictors.coverage import Coverage
from torch_afdm.waveform.afdm import modulate
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.metrics import papr_db
from torch_afdm.waveform.spectral import perturb, phasor
from .data import Batch

_LABEL: dict = {"textcoords": "offset points", "size": "x-small", "ha": "center"}


def ccdf_picture(batch: Batch, designs: dict[str, Tensor]) -> Figure:
    """Draw the share of blocks above each PAPR, for each named theta."""
    figure, problem = Figure(figsize=(4.5, 3.5), layout="constrained"), batch.problem
    axes = figure.subplots(subplot_kw={"xlabel": "PAPR (dB)", "ylabel": "CCDF", "yscale": "log"})
    for name, theta in designs.items():
        peaks = papr_db(modulate(problem.afdm, batch.symbols, theta), problem.oversampling)
        axes.ecdf(peaks.numpy(force=True), complementary=True, label=name)
    axes.legend()
    return figure


def constellation_picture(batch: Batch, theta: Tensor) -> Figure:
    """Draw the symbols as an unchanged receiver sees them, without noise."""
    figure = Figure(figsize=(3.5, 3.5), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "I", "ylabel": "Q", "aspect": "equal"})
    for symbols in (perturb(batch.symbols, theta), batch.symbols):
        axes.scatter(symbols.real.numpy(force=True), symbols.imag.numpy(force=True), s=4)
    return figure


def points_picture(learned: Constellation, start: Constellation, coverage: Coverage) -> Figure:
    """Draw learned points with their labels, how far the design moves them, and the start."""
    figure = Figure(figsize=(4.4, 4.6), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "I", "ylabel": "Q", "aspect": "equal"})
    points, first = (one.points.detach().cpu() for one in (learned, start))
    bound, sweep = coverage.widest, torch.linspace(-1, 1, 33).unsqueeze(-1)
    if coverage.max_offset is None:
        arcs = points * phasor(bound * sweep)
        moved = f"Rotated by \u00b1{math.degrees(bound):.3g}\u00b0"
    else:
        arcs, moved = points + bound * phasor(math.pi * sweep), f"RMS offset of {bound:.3g}"
    axes.plot(
        first.real, first.imag, "+", color="0.5", label=f"Start: {start.name}".replace("$", r"\$")
    )
    axes.plot(points.real, points.imag, "o", color="C0", label="Learned")
    [arc, *_] = axes.plot(arcs.real, arcs.imag, color="C0", alpha=0.4, linewidth=2)
    arc.set_label(moved)
    for label, z in enumerate(points.tolist() if len(points) <= 64 else []):
        bits = f"{label:0{learned.bits_per_symbol}b}"
        axes.annotate(bits, (z.real, z.imag), (0, 6), **_LABEL)
    axes.margins(0.08)
    figure.legend(loc="outside lower center", ncols=3, fontsize="small", frameon=False)
    return figure
