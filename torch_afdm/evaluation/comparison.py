"""Designers side by side on the same blocks."""

import math
import statistics
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_afdm.checks import check_blocks, check_choice, check_device, check_finite, check_integer
from torch_afdm.design.backend import backend_of
from torch_afdm.design.baselines import for_problem
from torch_afdm.design.problem import UNSEEN_SIDELOBES, Problem
from torch_afdm.evaluation.designers import Designers, Layer, as_layers, check_designers
from torch_afdm.evaluation.peaks import PeakHistogram
from torch_afdm.evaluation.results import Score, Scores
from torch_afdm.link.amplifier import aclr_db, evm_db
from torch_afdm.seeds import stream
from torch_afdm.waveform.afdm import framed, warn_unless_cyclic
from torch_afdm.waveform.constellation import Constellation, warn_if_unsafe, warn_of_symbols
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.metrics import decibels, papr_db, sidelobes, stream_papr_db

# Samples per designer, counted at 4x or more. That is hours of work on a CPU.
MAX_SAMPLES = 2**35
_BATCH_SYMBOLS = 2**17
# Blocks whose peaks are kept one by one.
_KEPT = 10**6


def compare(
    problem: Problem,
    designers: Designers,
    *,
    constellation: Constellation | None = None,
    blocks: int = 10_000,
    seed: int = 0,
    reference: str | None = None,
    symbols: Tensor | None = None,
    device: str | torch.device = "cpu",
    progress: bool = True,
    frame: Frame | None = None,
) -> Scores:
    """Score each designer on the same blocks: yours, or random ones that no training has seen.

    Args:
        problem: Gives the modulator, the objective and any amplifier.
        designers: By name; None is conventional AFDM. A baseline without a problem of its own
            chooses by this one's objective.
        constellation: QPSK by default.
        blocks: How many. The PAPR at CCDF 1e-2 needs some thousands.
        seed: Of the blocks.
        reference: The name of the designer whose theta the others' are correlated with.
        symbols: Your own blocks, complex ``[..., n]``. All are used, in place of random ones.
        device: Where to compute. A designer that lives on another gets its symbols there.
        progress: Show a bar on a terminal.
        frame: Where the random blocks have data and pilots.

    Example:
        >>> import torch_afdm as ta
        >>> problem = ta.Problem(ta.AFDM(), papr_weight=1.0)
        >>> scores = compare(problem, {"plain": None, "solver": ta.NMLSSPG(problem)}, blocks=1000)
        >>> scores["plain"].papr_db - scores["solver"].papr_db > 4
        True
    """
    check_designers(designers)
    device = check_device(device)
    if reference is not None:
        check_choice("reference", reference, designers)
    constellation = Constellation("qpsk") if constellation is None else constellation
    if symbols is None:
        warn_if_unsafe(problem.theta_safe, constellation.safe_angle, constellation.name)
    else:
        check_blocks("symbols", symbols, problem.n)
        check_finite("symbols", symbols)
        symbols = symbols.detach().reshape(-1, problem.n)
        blocks = len(symbols)
        warn_of_symbols(symbols, problem.theta_safe, problem.pa is not None)
    check_work(blocks, problem.n, problem.oversampling)
    if problem.acf == "periodic":
        warn_unless_cyclic(problem.afdm, UNSEEN_SIDELOBES)
    batches: Iterable[Tensor] = random_blocks(
        constellation, check_frame(frame, problem.n), blocks, seed
    )
    if symbols is not None:
        batches = symbols.split(max(1, _BATCH_SYMBOLS // problem.n))
    designers = {name: for_problem(designer, problem) for name, designer in designers.items()}
    hidden = None if progress else True
    with (
        as_layers(designers, problem.afdm) as layers,
        tqdm(None, "compare", blocks, False, unit="block", disable=hidden, delay=1) as bar,
    ):
        records = {name: _Record(name, layer, problem, blocks) for name, layer in layers.items()}
        for x in (batch.to(device) for batch in batches):
            thetas = {name: record.design(x) for name, record in records.items()}
            for name, record in records.items():
                record.measure(x, thetas[name], thetas[reference] if reference else 0 * x.real)
            bar.update(len(x))
    return Scores({name: record.score() for name, record in records.items()})


def timed(designer: nn.Module, x: Tensor) -> tuple[Tensor, float]:
    """Return theta, and the seconds that each block took."""
    begun = time.perf_counter()
    theta = designer(x)
    theta[..., :1].cpu()  # The copy waits for a GPU.
    return theta, (time.perf_counter() - begun) / len(x)


def random_blocks(
    constellation: Constellation, frame: Frame, blocks: int, seed: int
) -> Iterator[Tensor]:
    """Yield a comparison's blocks, in batches."""
    size = max(1, _BATCH_SYMBOLS // frame.n)
    for index, start in enumerate(range(0, blocks, size)):
        generator = stream("comparison", seed, index)
        yield frame.fill(
            constellation.sample(min(size, blocks - start), frame.count, generator=generator)
        )


def check_work(blocks: int, n: int, oversampling: int) -> None:
    """Refuse a comparison that would run for days."""
    per_block = n * max(oversampling, 4)
    if check_integer("blocks", blocks, 1, 10**8) * per_block > MAX_SAMPLES:
        raise ValueError(
            f"{blocks:,} blocks of {per_block:,} samples are too much work: the limit is "
            f"{MAX_SAMPLES:,} samples, which is {MAX_SAMPLES // per_block:,} such blocks"
        )


class _Record:
    """What has been measured of one designer so far. Its size has a bound."""

    def __init__(self, name: str, layer: Layer, problem: Problem, blocks: int) -> None:
        self.name, self.layer, self.problem, self.blocks = name, layer, problem, blocks
        self.done = 0
        self.backend: str | None = None
        self.seconds: list[float] = []
        self.sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), dtype=torch.float64))
        self.histograms = [PeakHistogram() for _ in range(3)]
        self.peaks = torch.empty(2, blocks if blocks <= _KEPT else 0, dtype=torch.float64)

    def design(self, x: Tensor) -> Tensor:
        designer = self.layer.designer
        if designer is None:
            self.seconds.append(0.0)
            return self.layer.design(x)
        if not self.seconds:
            self.layer.design(x[:16])  # Checks the output, and leaves compilation out of the time.
            self.backend = backend_of(designer, self.layer.bring(x))
        theta, seconds = timed(designer, self.layer.bring(x))
        self.seconds.append(seconds)
        return theta.to(x.device)

    def measure(self, x: Tensor, theta: Tensor, reference: Tensor) -> None:
        problem, afdm, s = self.problem, self.problem.afdm, self.problem.afdm(x, theta)
        excess = (theta - problem.project(theta)).abs().max()
        if excess > 1e-5 and not self.layer.side_information_bits:
            warnings.warn(f"{self.name} leaves the problem's bounds", stacklevel=3)
        frames = framed(afdm, s, problem.n // 4, problem.acf)
        peaks = torch.stack([papr_db(s), papr_db(s, 4), stream_papr_db(frames, s, 4)]).cpu()
        for histogram, values in zip(self.histograms, peaks, strict=True):
            histogram.add(values)
        if self.peaks.numel():
            self.peaks[:, self.done : self.done + len(x)] = peaks[:2]
        self.done += len(x)
        objective, lobes = problem(x, theta).double(), sidelobes(s, problem.acf).double()
        both = torch.stack([theta.flatten().double(), reference.flatten().double()])
        rows = {
            "objective": torch.stack([objective, objective.square()], -1),
            "lobes": torch.stack([lobes, lobes.sqrt()], -2),
            "products": (both @ both.T).unsqueeze(0),
        }
        if problem.pa is not None:
            expected = s if self.layer.side_information_bits else afdm(x)
            rows["error"] = 10 ** (evm_db(problem.pa, s, expected, problem.oversampling) / 10)
            if problem.oversampling >= 3:
                rows["leakage"] = 10 ** (-aclr_db(problem.pa, s, problem.oversampling) / 10)
        for name, values in rows.items():
            self.sums[name] = self.sums[name] + values.double().sum(0).cpu()

    def score(self) -> Score:
        means = {name: total / self.blocks for name, total in self.sums.items()}
        (objective, square), products = means["objective"].tolist(), means["products"]
        variance = max(square - objective**2, 0) / (self.blocks - 1 or math.nan)
        peaks, weights = self.peaks, self.problem.lag_weights
        if not peaks.numel():
            even = torch.linspace(0, 1, min(_KEPT, 100_001), dtype=torch.float64)
            peaks = torch.stack([histogram.quantiles(even) for histogram in self.histograms[:2]])
        papr, papr_4x = np.quantile(peaks.numpy(), 0.99, axis=1).tolist()
        scale, lobes = float(products.diagonal().prod().sqrt()), means["lobes"]
        zone = None if weights is None else lobes[0] @ weights.cpu() / weights.cpu().sum()
        return Score(
            objective=objective,
            objective_error=math.sqrt(variance),
            papr_db=papr,
            papr_4x_db=papr_4x,
            sidelobes_db=float(decibels(lobes[0].mean())),
            microseconds=1e6 * statistics.median(self.seconds),
            side_information_bits=self.layer.side_information_bits,
            agreement=float(products[0, 1]) / scale if scale else None,
            evm_db=float(decibels(means["error"])) if "error" in means else None,
            aclr_db=-float(decibels(means["leakage"])) if "leakage" in means else None,
            peaks_db=peaks,
            lobes=lobes,
            papr_stream_db=self.histograms[2].headline(),
            backend=self.backend,
            zone_db=None if zone is None else float(decibels(zone)),
        )
