"""What a comparison measures of one transmitter."""

import math
import statistics
import time
import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_afdm.design.backend import backend_of
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation.designers import Layer
from torch_afdm.evaluation.peaks import PeakHistogram
from torch_afdm.evaluation.results import Score
from torch_afdm.link.amplifier import aclr_db, evm_db
from torch_afdm.sensing.radar import ambiguity
from torch_afdm.waveform.metrics import decibels, papr_db, sidelobes, stream_papr_db
from torch_afdm.waveform.modulator import modulator_of
from torch_afdm.waveform.spectral import power

# Blocks whose peaks are kept one by one.
_KEPT = 10**6
# Samples and shifts behind the picture of the ambiguity function.
_DRAWN_SAMPLES, _DRAWN_SHIFTS = 2**14, 49


def drawn_reach(dopplers: tuple[float, ...]) -> float:
    """Return the largest shift of a score's surface."""
    return max(map(abs, dopplers)) + 1


def timed(designer: nn.Module, x: Tensor) -> tuple[Tensor, float]:
    """Return a module's output, and the seconds that each block took."""
    begun = time.perf_counter()
    theta = designer(x)
    theta[..., :1].cpu()  # The copy waits for a GPU.
    return theta, (time.perf_counter() - begun) / len(x)


class Record:
    """What has been measured of one designer so far. Its size has a bound."""

    def __init__(self, name: str, layer: Any, problem: Problem, blocks: int) -> None:
        self.name, self.layer, self.problem, self.blocks = name, layer, problem, blocks
        self.modulator, self.told = modulator_of(layer), getattr(layer, "side_information_bits", 0)
        self.done = 0
        self.surface: Tensor | None = None
        self.backend: str | None = None
        self.seconds: list[float] = []
        self.sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), dtype=torch.float64))
        self.histograms = [PeakHistogram() for _ in range(3)]
        self.peaks = torch.empty(2, blocks if blocks <= _KEPT else 0, dtype=torch.float64)

    def send(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the blocks, and theta, which is zero for a transmitter without a designer."""
        layer = self.layer
        if layer is self.modulator or (isinstance(layer, Layer) and layer.designer is None):
            self.seconds.append(0.0)
            return layer(x), torch.zeros_like(x.real)
        if not isinstance(layer, Layer):
            s, seconds = timed(layer, x)
            self.seconds.append(seconds)
            return s, torch.zeros_like(x.real)
        assert layer.designer is not None
        if not self.seconds:
            layer.design(x[:16])  # Checks the output, and leaves compilation out of the time.
            self.backend = backend_of(layer.designer, layer.bring(x))
        theta, seconds = timed(layer.designer, layer.bring(x))
        self.seconds.append(seconds)
        return self.modulator(x, theta.to(x.device)), theta.to(x.device)

    def measure(self, x: Tensor, s: Tensor, theta: Tensor, reference: Tensor) -> None:
        """Add a batch: its symbols, what :meth:`send` gave, and the theta to correlate with."""
        problem, modulator, guard = self.problem, self.modulator, self.problem.n // 4
        if (theta - problem.project(theta)).abs().max() > 1e-5 and not self.told:
            warnings.warn(f"{self.name} leaves the problem's bounds", stacklevel=3)
        frames = modulator.add_prefix(s, guard) if problem.acf == "periodic" else pad(s, (0, guard))
        peaks = torch.stack([papr_db(s), papr_db(s, 4), stream_papr_db(frames, s, 4)]).cpu()
        for histogram, values in zip(self.histograms, peaks, strict=True):
            histogram.add(values)
        if self.peaks.numel():
            self.peaks[:, self.done : self.done + len(x)] = peaks[:2]
        self.done += len(x)
        if isinstance(self.layer, Layer) and modulator is problem.afdm:
            objective = problem(x, theta).double()
        else:
            objective = problem.engine.objective(x).value_of(s, modulator(x)).double()
        lobes = sidelobes(s, problem.acf).double()
        both = torch.stack([theta.flatten().double(), reference.flatten().double()])
        rows = {
            "objective": torch.stack([objective, objective.square()], -1),
            "lobes": torch.stack([lobes, lobes.sqrt()], -2),
            "products": (both @ both.T).unsqueeze(0),
        }
        if problem.dopplers:
            rows["zone"] = sum(self._ambiguity(s, [shift])[:, 0, 1:] for shift in problem.dopplers)  # type: ignore[assignment]
        if problem.dopplers and self.surface is None:
            reach = drawn_reach(problem.dopplers)
            shifts = np.linspace(-reach, reach, _DRAWN_SHIFTS).tolist()
            self.surface = (
                self._ambiguity(s[: 1 + _DRAWN_SAMPLES // problem.n], shifts).mean(0).cpu()
            )
        if problem.pa is not None:
            expected = s if self.told else modulator(x)
            rows["error"] = 10 ** (evm_db(problem.pa, s, expected, problem.oversampling) / 10)
            if problem.oversampling >= 3:
                rows["leakage"] = 10 ** (-aclr_db(problem.pa, s, problem.oversampling) / 10)
        for name, values in rows.items():
            self.sums[name] = self.sums[name] + values.double().sum(0).cpu()

    def _ambiguity(self, s: Tensor, shifts: list[float]) -> Tensor:
        return power(ambiguity(s, shifts, self.problem.acf))

    def score(self) -> Score:
        """Return the means over all blocks."""
        means = {name: total / self.blocks for name, total in self.sums.items()}
        (objective, square), products = means["objective"].tolist(), means["products"]
        variance = max(square - objective**2, 0) / (self.blocks - 1 or math.nan)
        peaks, weights = self.peaks, self.problem.lag_weights
        if not peaks.numel():
            even = torch.linspace(0, 1, min(_KEPT, 100_001), dtype=torch.float64)
            peaks = torch.stack([histogram.quantiles(even) for histogram in self.histograms[:2]])
        papr, papr_4x = np.quantile(peaks.numpy(), 0.99, axis=1).tolist()
        scale, lobes = float(products.diagonal().prod().sqrt()), means["lobes"]
        levels = means["zone"] / len(shifts) if (shifts := self.problem.dopplers) else lobes[0]
        zone = levels.mean() if shifts else None
        if weights is not None:
            zone = levels @ weights.cpu() / weights.cpu().sum()
        return Score(
            objective=objective,
            objective_error=math.sqrt(variance),
            papr_db=papr,
            papr_4x_db=papr_4x,
            sidelobes_db=float(decibels(lobes[0].mean())),
            microseconds=1e6 * statistics.median(self.seconds),
            side_information_bits=self.told,
            agreement=float(products[0, 1]) / scale if scale else None,
            evm_db=float(decibels(means["error"])) if "error" in means else None,
            aclr_db=-float(decibels(means["leakage"])) if "leakage" in means else None,
            peaks_db=peaks,
            lobes=lobes,
            papr_stream_db=self.histograms[2].headline(),
            backend=self.backend,
            surface=self.surface,
            zone_db=None if zone is None else float(decibels(zone)),
        )
