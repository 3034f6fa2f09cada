"""The figures of docs/results.md: ``python -m benchmarks.results [PART ...]``."""

import functools
import math
import sys
from pathlib import Path

import torch
from matplotlib.axes import Axes
from torch import nn

import torch_afdm as ta
from torch_afdm.drawing.figures import Panel, figure_of
from torch_afdm.drawing.styles import styles
from torch_afdm.evaluation import compare, measure_ber, measure_cfar, measure_power
from torch_afdm.evaluation.measures.delivery import needed_snr
from torch_afdm.evaluation.results.tables import table
from torch_afdm.evaluation.running.levels import best_level
from torch_afdm.numerics.seeds import stream
from torch_afdm.sending.limits import Limits, first_crossing

AFDM, PA = ta.AFDM(), ta.RappPA()
ROTATIONS = ta.Problem(AFDM)
OFFSETS = ROTATIONS.replace(max_offset=0.22)
DESIGNERS = {
    "conventional": None,
    "rotations, solver": ta.NMLSSPG(ROTATIONS),
    "rotations, predictor": ta.load_predictor(ROTATIONS),
    "offsets, predictor": ta.load_predictor(OFFSETS, steps=2),
}
BITS = torch.randint(2, (4096, 128), generator=stream("offsets table"))


@torch.no_grad()
def as_low(design: nn.Module, points: ta.Constellation) -> nn.Module:
    """Return the mildest clipping whose PAPR is as low as a design's."""
    x = points.sample(4096, 64, generator=stream("clipping level"))

    def papr_db(transmitter: nn.Module) -> float:
        return float(ta.papr_db(transmitter(x)).quantile(0.99))

    clipping, wanted = functools.partial(ta.ClipAndFilter, AFDM, oversampling=1), papr_db(design)
    return clipping(first_crossing(lambda v: papr_db(clipping(v)) - wanted, 5.0, (0, 12), 0.01))


DESIGNERS["clipping"] = as_low(
    ta.PerturbedAFDM(DESIGNERS["offsets, predictor"]), ta.Constellation()
)


@functools.cache
def snr_lost(transmitter: nn.Module | None) -> float:
    """In dB, for 0.75 bit of mutual information with MMSE, a linear amplifier and equal power."""
    link = ta.Link(transmitter or AFDM, channel=ta.JakesChannel(), receiver=ta.MMSEReceiver())
    return float(needed_snr(link, BITS, 0.75, 0)[0]) - (snr_lost(None) if transmitter else 0)


def designs() -> str:
    x, rows = ta.Constellation().map(BITS), []
    for name, score in compare(ROTATIONS, DESIGNERS, blocks=40_000).items():
        layer = DESIGNERS[name] if name == "clipping" else ta.PerturbedAFDM(DESIGNERS[name], AFDM)
        evm = (layer(x) - AFDM(x)).norm() / x.norm()
        figures = score.objective, score.papr_db, score.sidelobes_db, evm, snr_lost(layer)
        rows.append([name, *(f"{value:.3f}" for value in figures)])
    return table(["design", "J", "PAPR dB", "sidelobes dB", "EVM", "SNR lost dB"], rows)


def depths() -> str:
    designers = {f"{k} iterations": ta.NMLSSPG(OFFSETS, k, tolerance=0) for k in (20, 500)}
    designers["rotations, 500 iterations"] = ta.NMLSSPG(ROTATIONS, 500, tolerance=0)
    scores = compare(OFFSETS, designers, blocks=40_000)
    return table(["designer", "J"], [[name, f"{s.objective:.4f}"] for name, s in scores.items()])


def bit_errors() -> str:
    receivers = {"mmse": ta.MMSEReceiver(), "ep": ta.EPReceiver(), "replay": ta.ReplayReceiver()}
    run = {"pa": PA, "receivers": receivers, "target_errors": 10**9, "max_blocks": 16_384}
    return measure_ber(AFDM, DESIGNERS, [20, 25], **run).table()


def detections() -> str:
    run = {"pa": PA, "measured_pfa": 1e-6, "target_errors": 180, "max_blocks": 3_000_000}
    return measure_cfar(AFDM, DESIGNERS, [0], **run).table()


def distortion() -> str:
    base, designers = ROTATIONS.replace(papr_weight=0.0, pa=PA), {"conventional": None}
    for rho in (0.35, 1.0):
        for kind, bound in (("rotations", None), ("offsets", 0.3)):
            problem = base.replace(distortion_weight=rho, max_offset=bound)
            designers[f"{kind}, rho {rho:g}"] = ta.load_predictor(problem)
    run = {"pa": PA, "receivers": {"mmse": ta.MMSEReceiver()}, "target_errors": 10**9}
    sweep = measure_ber(AFDM, designers, [25], max_blocks=40_000, **run)
    return f"{compare(base, designers, blocks=10_000)}\n{sweep.table()}"


def tradeoff() -> str:
    """Draw the SNR that each method loses against what it gains."""
    peaks = ROTATIONS.replace(papr_weight=1.0, oversampling=4)
    rows = []

    def draw(problem: ta.Problem, label: str, axes: Axes) -> None:
        bounds = {
            "Rotations": [{"theta_safe": math.pi / k} for k in (48, 24, 16, 12, 10, 8, 7)],
            "Offsets": [{"max_offset": k / 100} for k in (4, 8, 12, 16, 19, 22, 26, 30, 34)],
        }
        curves = {
            name: [ta.PerturbedAFDM(ta.load_predictor(problem.replace(**s), steps=16)) for s in row]
            for name, row in bounds.items()
        }
        if problem is peaks:
            curves["Clipping"] = [ta.ClipAndFilter(AFDM, k) for k in (8, 7, 6, 5, 4, 3, 2.5, 2)]
            extended = functools.partial(ta.ActiveConstellationExtension, AFDM, passes=64)
            curves["ACE"] = [extended(level_db=k) for k in (8, 7, 6, 5.4, 5)]  # Lower is worse.
        for (name, curve), style in zip(curves.items(), styles(curves).values(), strict=True):
            named = {str(place): transmitter for place, transmitter in enumerate(curve)}
            scores = compare(problem.replace(theta_safe=math.pi / 4), named, blocks=10_000)
            gains = [s.papr_4x_db if problem is peaks else s.objective for s in scores.values()]
            losses = [snr_lost(transmitter) for transmitter in curve]
            axes.plot(gains, losses, **style)
            rows.extend([name, f"{a:.3f}", f"{b:.2f}"] for a, b in zip(gains, losses, strict=True))
        axes.set(xlabel=label, ylabel="SNR lost for 0.75 bit (dB)", ylim=(0, 3))

    both = functools.partial(draw, ROTATIONS, "Objective J")
    alone = functools.partial(draw, peaks, "PAPR at CCDF 1e-2, 4x oversampled (dB)")
    figure = figure_of(
        [Panel("Peaks and sidelobes, lambda 0.5", both), Panel("Peaks alone", alone)]
    )
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/offsets.png")
    return table(["method", "J, or PAPR dB", "SNR lost dB"], rows)


def rivals() -> str:
    """The power that clipping and ACE gain with other settings, each at its best level."""
    ways = [(ta.ClipAndFilter, {"passes": k}) for k in (1, 2, 4, 8, 16)]
    extensions = (1, 16), (2, 8), (2, 16), (2, 32), (3, 8), (4, 16), (8, 8)
    ways += [(ta.ActiveConstellationExtension, {"gain": g, "passes": k}) for g, k in extensions]
    case = AFDM, PA, Limits(45.0, 0.175), ta.Constellation(), ta.Frame.of(AFDM.n), 4, 16_384

    def at_its_best(kind: type[nn.Module], settings: dict) -> nn.Module:
        make = functools.partial(kind, AFDM, **settings)
        return make(level_db=best_level(lambda level_db: make(level_db=level_db), *case))

    transmitters = {f"{kind.__name__} {way}": at_its_best(kind, way) for kind, way in ways}
    return str(measure_power(AFDM, transmitters, PA))


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    every = designs, depths, bit_errors, detections, distortion, tradeoff, rivals
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        print(parts[name](), end="\n\n", flush=True)
