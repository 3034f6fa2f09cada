"""The figures of docs/sensing.md: ``python -m benchmarks.sensing [PART ...]``."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor, nn

import torch_afdm as ta
from benchmarks.timing import race
from torch_afdm.amplifiers.output import amplify_in_band
from torch_afdm.drawing.figures import Panel, figure_of
from torch_afdm.drawing.styles import styles
from torch_afdm.evaluation import Scene, compare, measure_cfar
from torch_afdm.evaluation.measures.delivery import needed_snr
from torch_afdm.evaluation.measures.radar import Radar
from torch_afdm.evaluation.results.tables import table
from torch_afdm.numerics.seeds import stream

N, BLOCKS, PREFIX, TAPER = 256, 64, 18, ("chebwin", 70)
AFDM, OFDM, PA = ta.AFDM(N), ta.AFDM(N, 0, 0), ta.RappPA().at_backoff(12)
BLOCK = ta.Problem(
    AFDM,
    papr_weight=0.0,
    lag_weights=(torch.arange(1, N) <= PREFIX).double(),
    dopplers=[-0.06, 0.06],
    max_offset=0.08,
)
TRAIN = BLOCK.replace(train_blocks=BLOCKS, prefix=PREFIX)
SLOT = TRAIN.replace(train_blocks=14, dopplers=[-0.12, 0.12], max_offset=0.125)

STRONG, WEAK = (2.4, 0.003), (9.0, 0.015)  # each one's delay and shift
POWER, PFA, PD = 1000.0, 1e-4, 0.9  # the first is that of the strong echoes together, over N0
SCATTERERS, CLUTTER_DELAY, CLUTTER_SHIFT = 30, 4.0, 0.003
# Trains for the threshold and for each trial level of the weak target, and in one batch.
QUIET_TRAINS, TRAINS, BATCH = 4000, 300, 10
SCENES = ("one strong target", "clutter")
# From what was received, the blocks that the radar knows and the scene's name to a map's power.
Processing = Callable[[Tensor, Tensor, str], Tensor]


class Sender(NamedTuple):
    transmitter: nn.Module
    constellation: str = "qpsk"


def designed(problem: ta.Problem, steps: int = 16) -> ta.PerturbedAFDM:
    return ta.PerturbedAFDM(ta.load_predictor(problem, steps=steps))


SENDERS = {
    "conventional AFDM": Sender(AFDM),
    "block by block": Sender(designed(BLOCK)),
    "the train": Sender(designed(TRAIN)),
    "the train, 64-QAM": Sender(designed(TRAIN), "64qam"),
    "OFDM": Sender(OFDM),
    "OFDM, 64-QAM": Sender(OFDM, "64qam"),
}


@functools.cache
def radar(scene: str) -> Radar:
    """Return the cells. Targets at the clutter's corners and along it stand for its main lobes."""
    places = [STRONG]
    if scene == "clutter":
        places = [(d, v * CLUTTER_SHIFT) for d in (0, CLUTTER_DELAY) for v in (-1, 1)]
    delays, dopplers = zip(*places, WEAK, strict=True)
    search = {"max_delay": 16, "max_doppler": 0.03, "taper": TAPER}
    return Radar(
        Scene(delays, [1] * len(delays), dopplers, blocks=BLOCKS, prefix=PREFIX, **search), N
    )


def filtered(
    received: Tensor, train: Tensor, scene: str, regularisation: float | None = None
) -> Tensor:
    settings = {"prefix": PREFIX, "taper": TAPER, "regularisation": regularisation}
    return ta.range_doppler(received, train, radar(scene).shifts, **settings).abs().square()


def cancelled(received: Tensor, train: Tensor, scene: str) -> Tensor:
    """Subtract one target by its estimate, and clutter by least squares on a grid that spans it."""
    if scene != "clutter":
        found = ta.estimate_targets(received, train, 1, 6, 0.01, prefix=PREFIX)
        return filtered(received - ta.echo(AFDM, train, found, prefix=PREFIX), train, scene)
    delays = torch.linspace(0, CLUTTER_DELAY, 9).view(-1, 1, 1, 1)
    grid = ta.Paths([1], delays, CLUTTER_SHIFT * torch.tensor([-1.0, 0, 1]).view(-1, 1, 1))
    echoes = ta.echo(AFDM, train, grid, prefix=PREFIX).flatten(0, 1).flatten(-2).transpose(0, 1)
    # The ridge is the noise over each grid point's share of the clutter.
    gram = (echoes.conj() @ echoes.mT).cdouble() + torch.eye(27) * 27 / POWER
    gains = torch.linalg.solve(gram, (echoes.conj() @ received.flatten(1)[..., None]).cdouble())
    return filtered(received - (gains.mT.cfloat() @ echoes).view_as(received), train, scene)


def processings(name: str) -> dict[str, Processing]:
    found: dict[str, Processing] = {"matched": filtered}
    if name in ("conventional AFDM", "OFDM, 64-QAM"):
        for value in (1e-2, 1e-3, 1e-4):
            found[f"reciprocal {value:g}"] = functools.partial(filtered, regularisation=value)
    if name == "conventional AFDM":
        found["cancelling"] = cancelled
    return found


class Trials(NamedTuple):
    train: Tensor
    received: dict[str, Tensor]  # by the scene, without the weak target
    weak: Tensor  # its echo, as strong as the others together


def trials(sender: Sender, purpose: str, count: int) -> Iterator[Trials]:
    """Yield batches. All senders get the same targets and noise."""
    for index in range(count // BATCH):
        symbols, scenes = stream(purpose, "symbols", index), stream(purpose, "scenes", index)
        x = ta.Constellation(sender.constellation).sample(BATCH, BLOCKS, N, generator=symbols)
        train = sender.transmitter(x)
        echo = functools.partial(ta.echo, AFDM, amplify_in_band(PA, train, 4, 0.0), prefix=PREFIX)
        strong, weak = (
            ta.draw_targets([BATCH], [delay], [POWER], [shift], scenes)
            for delay, shift in (STRONG, WEAK)
        )
        turns, delays, shifts = torch.rand(3, BATCH, SCATTERERS, generator=scenes)
        gains = math.sqrt(POWER / SCATTERERS) * torch.exp(2j * math.pi * turns)
        clutter = ta.Paths(gains, CLUTTER_DELAY * delays, CLUTTER_SHIFT * (2 * shifts - 1))
        noise = ta.awgn(torch.zeros_like(train), 1.0, scenes)
        echoes = (echo(targets) + noise for targets in (strong, clutter))
        yield Trials(train, dict(zip(SCENES, echoes, strict=True)), echo(weak))


def weakest_db(batches: list[Trials], scene: str, process: Processing, threshold: float) -> float:
    """Return by bisection how far below the strong echoes the weak target is still found."""
    low, high = 0.0, 64.0
    while high - low > 0.3:
        middle = (low + high) / 2
        maps = [
            process(one.received[scene] + one.weak * 10 ** (-middle / 20), one.train, scene)
            for one in batches
        ]
        found = (torch.cat(maps)[:, radar(scene).zones[-1]] > threshold).any(-1)
        low, high = (middle, high) if found.double().mean() >= PD else (low, middle)
    return (low + high) / 2


def weakest() -> Iterator[str]:
    for name, sender in SENDERS.items():
        cases = {(way, scene): [] for way in processings(name) for scene in SCENES}
        for one in trials(sender, "thresholds", QUIET_TRAINS):
            for (way, scene), cells in cases.items():
                maps = processings(name)[way](one.received[scene], one.train, scene)
                cells.append(maps[:, radar(scene).elsewhere].flatten())
        batches = list(trials(sender, "detections", TRAINS))
        for (way, scene), cells in cases.items():
            threshold = float(torch.cat(cells).quantile(1 - PFA))
            level = weakest_db(batches, scene, processings(name)[way], threshold)
            yield f"{name}, {way}, {scene}: {level:.1f} dB, set on {len(torch.cat(cells)):,} cells"


def snr_lost(transmitter: nn.Module, constellation: str, information: float = 0.75) -> float:
    """In dB, for a bitwise mutual information with MMSE and a linear amplifier, in noise alone."""
    points = ta.Constellation(constellation)
    bits = torch.randint(2, (14 * BLOCKS, N * points.bits_per_symbol), generator=stream("bits"))
    links = (ta.Link(one, points, receiver=ta.MMSEReceiver()) for one in (transmitter, AFDM))
    own, plain = (float(needed_snr(link, bits, information, 0)[0]) for link in links)
    return own - plain


def costs() -> Iterator[str]:
    for name in ("block by block", "the train"):
        for constellation in ("qpsk", "16qam", "64qam"):
            lost = (snr_lost(SENDERS[name].transmitter, constellation, v) for v in (0.75, 0.99))
            yield "{}, {}: loses {:.2f} dB; at 0.99 bit {:.2f}".format(name, constellation, *lost)
    for name, sender in SENDERS.items():
        [one] = trials(sender, "costs", BATCH)
        noise = ta.awgn(torch.zeros_like(one.train), 1.0, stream("noise"))
        x = ta.Constellation(sender.constellation).sample(BLOCKS, N, generator=stream("x"))
        works = {"sending": functools.partial(sender.transmitter, x)}
        plain = filtered(noise, one.train, SCENES[0]).mean()
        for way, process in processings(name).items():
            if way.startswith("reciprocal"):
                rise = 10 * (process(noise, one.train, SCENES[0]).mean() / plain).log10()
                yield f"{name}, {way}: the noise rises by {rise:.1f} dB"
            for scene in SCENES:
                inputs = one.received[scene][:1], one.train[:1], scene
                works[f"{way}, {scene}"] = functools.partial(process, *inputs)
        for work, seconds in race(works, count=3).items():
            if work != "F":
                yield f"{name}, {work}: {1e3 * np.median(seconds):.2f} ms"


def zones(problem: ta.Problem, designers: dict, constellation: str = "qpsk", trains: int = 200):
    blocks, points = trains * problem.train_blocks, ta.Constellation(constellation)
    return compare(problem, designers, blocks=blocks, constellation=points, seed=100)


def depths() -> Iterator[str]:
    designers = {"conventional": None, "block by block": designed(BLOCK), "OFDM": OFDM}
    for steps in (1, 2, 4, 8, 16, 32):
        designers[f"predictor, {steps}"] = designed(TRAIN, steps)
        designers[f"solver, {steps}"] = ta.NMLSSPG(TRAIN, steps)
    designers["solver, 200"] = ta.NMLSSPG(TRAIN, 200)
    designers["rotations"] = designed(TRAIN.replace(max_offset=None, theta_safe=math.pi / 16))
    for constellation in ("qpsk", "64qam"):
        for name, score in zones(TRAIN, designers, constellation).items():
            yield f"{constellation}, {name}: {score.zone_db:.1f} dB"
    x = ta.Constellation().sample(200, BLOCKS, N, generator=stream("depths"))
    cells = ta.ambiguity(designed(TRAIN)(x), torch.linspace(-0.06, 0.06, 121), prefix=PREFIX)
    behind, before = (cells[..., k].abs().square() for k in (slice(1, 19), slice(-18, None)))
    each = 10 * behind.mean((1, 2)).log10()
    yield f"single trains: {each.min():.1f} to {each.max():.1f} dB; 95%: {each.quantile(0.95):.1f}"
    yield f"the worst shift: {10 * behind.mean((0, 2)).max().log10():.1f} dB"
    yield f"negative lags: {10 * before.mean().log10():.1f} dB"
    slot = {"conventional": None, "OFDM": OFDM, "the train": designed(SLOT)}
    for name, score in zones(SLOT, slot, trains=1000).items():
        yield f"a slot, {name}: {score.zone_db:.1f} dB"
    yield f"a slot loses {snr_lost(slot['the train'], 'qpsk'):.2f} dB"


def curve() -> Iterator[str]:
    budgets = [0.02, 0.04, 0.06, 0.07, 0.08, 0.09, 0.1, 0.11, 0.125, 0.14, 0.16]
    cases = {"64 blocks, shifts within 0.06": TRAIN, "14 blocks, shifts within 0.12": SLOT}
    curves = {}
    for label, problem in cases.items():
        designers = {f"{v}": designed(problem.replace(max_offset=v)) for v in budgets}
        scores = zones(problem.replace(max_offset=1.0), {"0": None, **designers}, trains=100)
        curves[label] = [score.zone_db for score in scores.values()]
    designers = {f"{v}": designed(BLOCK.replace(max_offset=v)) for v in budgets}
    scores = zones(TRAIN.replace(max_offset=1.0), {"0": None, **designers}, trains=30)
    curves["64 blocks, designed one by one"] = [score.zone_db for score in scores.values()]

    def draw(axes: Axes) -> None:
        for label, style in styles(curves).items():
            axes.plot([0, *(100 * v for v in budgets)], curves[label], **style)
        axes.set(xlabel="Largest EVM (%)", ylabel="Sidelobes in the zone (dB)")

    Path("results").mkdir(exist_ok=True)
    figure_of([Panel("", draw)], 4.5).savefig("results/depth.png")
    rows = [[label, *(f"{v:.1f}" for v in levels)] for label, levels in curves.items()]
    yield table(["EVM", "0", *map(str, budgets)], rows)


def pictures() -> Iterator[str]:
    designers = {"conventional": None, "predictor@offsets:0.08@train": designed(TRAIN)}
    scene = dataclasses.replace(radar(SCENES[0]).scene, rcs=[1, 1e-5], detector="fixed", pfa=PFA)
    sweep = measure_cfar(AFDM, designers, [30], scene=scene, pa=PA, oversampling=4, max_blocks=2)
    Path("results").mkdir(exist_ok=True)
    sweep.figure(*(f"map:{name}" for name in designers)).savefig("results/maps.png")
    zones(TRAIN, designers, trains=8).figure("ambiguity").savefig("results/ambiguity.png")
    yield "Wrote results/maps.png and results/ambiguity.png"


def peaks() -> Iterator[str]:
    base = TRAIN.replace(oversampling=4, max_offset=0.15)
    designers = {
        f"train, lambda {v}": designed(base.replace(papr_weight=v)) for v in (0, 0.1, 0.5, 1)
    }
    alone = base.replace(train_blocks=None, prefix=None, papr_weight=0.5)
    designers = {"conventional": None, "block by block": designed(alone), **designers}
    for name, score in zones(base, designers).items():
        lost = snr_lost(designers[name] or AFDM, "qpsk")
        yield f"{name}: {score.zone_db:.1f} dB, PAPR {score.papr_4x_db:.1f} dB, loses {lost:.2f} dB"


def estimates() -> Iterator[str]:
    generator = stream("estimates")
    train = designed(TRAIN)(ta.Constellation().sample(1000, BLOCKS, N, generator=generator))
    target = ta.draw_targets([1000], [STRONG[0]], [1.0], [STRONG[1]], generator)
    echo = ta.echo(AFDM, train, target, prefix=PREFIX)
    for snr_db in (-30, -25, -10, 30, 60):
        noise_var = 10 ** (-snr_db / 10)
        received = ta.awgn(echo, noise_var, generator)
        found = ta.estimate_targets(received, train, 1, PREFIX, 0.06, prefix=PREFIX)
        errors = found.delays - target.delays, found.dopplers - target.dopplers
        bounds = ta.cramer_rao(ta.Paths([1], *zip(STRONG)), train[:50], noise_var, prefix=PREFIX)
        ratios = (
            (e.square().mean() / b.mean()).sqrt() for e, b in zip(errors, bounds, strict=True)
        )
        yield "{} dB: the RMSEs are {:.2f} and {:.2f} times their bounds".format(snr_db, *ratios)


def false_alarms() -> Iterator[str]:
    """The rate over the nominal 1e-4 in noise alone, without and with the map's ``noise``."""
    generator = stream("false alarms")
    maps = {
        "21 shifts of one block": ((), torch.linspace(-0.5, 0.5, 21), {}),
        "half a resolution": ((), torch.linspace(-3.5, 3.5, 15), {}),
        "8 blocks, tapered": ((8,), torch.linspace(-1, 1, 13) / 3, {"prefix": 8, "taper": TAPER}),
    }
    for label, (shape, shifts, settings) in maps.items():
        for name, modulator in (("AFDM", ta.AFDM()), ("OFDM", ta.AFDM(64, 0, 0))):
            rates = torch.zeros(2, 2)
            for _ in range(10):
                s = modulator(ta.Constellation().sample(2000, *shape, 64, generator=generator))
                received = ta.awgn(torch.zeros_like(s), 1.0, generator)
                cells = ta.range_doppler(received, s, shifts, **settings).abs().square()
                for row, detector in enumerate((ta.ca_cfar, ta.os_cfar)):
                    for column, noise in enumerate((None, ta.map_noise(s, shifts, **settings))):
                        alarms = detector(cells, PFA, (2, 8), (2, 2), noise=noise)
                        rates[row, column] += alarms.float().mean() / PFA / 10
            yield f"{label}, {name}: averaging, ordered {rates.numpy().round(2).tolist()}"


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    torch.set_num_threads(1)
    parts = (costs, depths, curve, pictures, peaks, estimates, false_alarms, weakest)
    for name in sys.argv[1:] or [part.__name__ for part in parts]:
        for text in globals()[name]():
            print(text, flush=True)
