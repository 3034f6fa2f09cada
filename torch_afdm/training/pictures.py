"""What validation shows in TensorBoard, and the picture of a learned constellation."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_afdm.drawing.figures import COLUMN_IN, Panel, figure_of
from torch_afdm.drawing.peaks import ccdf, draw_ccdf
from torch_afdm.drawing.styles import plain, styles
from torch_afdm.predictors.coverage import Coverage
from torch_afdm.regions.kinds import modulate, perturb
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.metrics import papr_db
from torch_afdm.waveform.pulses import roll_off_of
from .data import Batch

_LABEL: dict = {"textcoords": "offset points", "size": "small", "ha": "center"}
_PLANE = {"xlabel": "In-phase", "ylabel": "Quadrature", "aspect": "equal"}


def ccdf_picture(batch: Batch, designs: dict[str, Tensor]) -> Figure:
    """Draw the share of blocks above each PAPR, for each named theta."""
    problem = batch.problem

    def draw(axes: Axes) -> None:
        for name, style in styles(designs, dense=True).items():
            sent = modulate(problem.afdm, batch.symbols, designs[name])
            peaks = papr_db(sent, problem.oversampling, roll_off_of(problem.afdm))
            draw_ccdf(axes, ccdf(peaks.flatten().numpy(force=True)), problem.oversampling, style)

    return figure_of([Panel("", draw)])


def constellation_picture(batch: Batch, theta: Tensor) -> Figure:
    """Draw the symbols as an unchanged receiver sees them, without noise."""

    def draw(axes: Axes) -> None:
        for symbols in (perturb(batch.symbols, theta), batch.symbols):
            axes.scatter(symbols.real.numpy(force=True), symbols.imag.numpy(force=True), s=4)
        axes.set(**_PLANE)

    return figure_of([Panel("", draw)])


def points_picture(learned: Constellation, start: Constellation, coverage: Coverage) -> Figure:
    """Draw learned points with their labels, how far the design moves them, and the start."""
    points, first = (one.points.detach().cpu() for one in (learned, start))
    arcs, moved = coverage.kind.outline(coverage.widest, points)

    def draw(axes: Axes) -> None:
        axes.plot(first.real, first.imag, "+", color="0.5", label=plain(f"Start: {start.name}"))
        axes.plot(points.real, points.imag, "o", color="C0", markersize=4, label="Learned")
        lines = axes.plot(arcs.real, arcs.imag, color="C0", alpha=0.4, linewidth=1.5)
        lines[0].set_label(moved)
        for label, z in enumerate(points.tolist() if len(points) <= 64 else []):
            bits = f"{label:0{learned.bits_per_symbol}b}"
            axes.annotate(bits, (z.real, z.imag), (0, 4), **_LABEL)
        axes.set(xmargin=0.08, ymargin=0.08, **_PLANE)
        axes.figure.set_figheight(COLUMN_IN)  # type: ignore[union-attr]

    return figure_of([Panel("", draw)])
