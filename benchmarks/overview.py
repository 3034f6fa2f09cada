"""The README's figure: ``python -m benchmarks.overview``."""

from pathlib import Path

import matplotlib
import torch
from matplotlib.axes import Axes

import torch_afdm as ta
from benchmarks import sensing
from benchmarks.power import Case
from torch_afdm.amplifiers.output import amplify_in_band
from torch_afdm.drawing.figures import PaperFigure, add_legend
from torch_afdm.drawing.styles import styles
from torch_afdm.evaluation import Scores, compare, study
from torch_afdm.numerics.seeds import stream


def two_steps(axes: Axes) -> None:
    problem = ta.Problem(ta.AFDM(), max_offset=0.22)

    def at(steps: int) -> Scores:
        designers = {
            "Solver": ta.NMLSSPG(problem, max_iter=steps),
            "Predictor": ta.load_predictor(problem, steps=steps),
        }
        return compare(problem, designers)

    study(at, steps=[1, 2, 3, 4, 6, 8, 12, 16]).pivot("objective").plot(axes)
    axes.set(title="Two learned steps", xlabel="Steps, or iterations", xticks=[1, 2, 4, 8, 12, 16])


def train(axes: Axes) -> None:
    """One trial's map of the manual's scene, along the weak target's shift."""
    afdm, prefix, generator = sensing.AFDM, sensing.PREFIX, stream("overview")
    x = ta.Constellation().sample(sensing.BLOCKS, afdm.n, generator=generator)
    delays, shifts = zip(sensing.STRONG, sensing.WEAK, strict=True)
    targets = ta.draw_targets((), delays, [1, 1e-5], shifts, generator)
    trains = {"Conventional": afdm(x), "Designed as one": sensing.designed(sensing.TRAIN)(x)}
    for name, style in styles(trains).items():
        echo = ta.echo(
            afdm, amplify_in_band(sensing.PA, trains[name], 4, 0.0), targets, prefix=prefix
        )
        received = ta.awgn(echo, 1 / sensing.POWER, generator.clone_state())
        cells = ta.range_doppler(received, trains[name], shifts, prefix=prefix, taper=sensing.TAPER)
        axes.plot(20 * (cells[1, :17].abs() / cells.abs().max()).log10(), **style)
    axes.annotate(
        "A target\n50 dB down", (9, -49), (9, -22), ha="center", arrowprops={"arrowstyle": "->"}
    )
    axes.set(title="A radar's train", xlabel="Delay (samples)", ylabel="Relative power (dB)")
    axes.set_xticks(range(0, 17, 2))
    add_legend(axes)


def power(axes: Axes) -> None:
    case = Case()
    scores = case.measure(case.three_ways("AFDM", "single carrier"))
    del scores["AFDM"]
    scores.plot(axes, panel="gain")
    axes.set(title="A predistorted amplifier's power", xlim=(0, 9.5))


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    with matplotlib.rc_context({"font.size": 8}):
        figure = PaperFigure((10.5, 2.9), layout="constrained")
        for draw, axes in zip((two_steps, train, power), figure.subplots(1, 3), strict=True):
            axes.grid(color="0.88", linewidth=0.5)
            axes.set_axisbelow(True)
            draw(axes)
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/overview.png")
