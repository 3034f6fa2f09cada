"""Designers side by side on the same fresh blocks."""

import math
import statistics
import time
import warnings
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from torch_afdm.checks import check_choice, check_integer
from torch_afdm.design.baselines import for_problem
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import UNSEEN_SIDELOBES, Problem
from torch_afdm.evaluation.designers import Designers, as_layers, check_designers
from torch_afdm.evaluation.results import Score
from torch_afdm.link.amplifier import aclr_db, evm_db
from torch_afdm.seeds import stream
from torch_afdm.waveform.afdm import framed, warn_unless_cyclic
from torch_afdm.waveform.constellation import Constellation, warn_if_unsafe
from torch_afdm.waveform.metrics import decibels, papr_db, sidelobes, stream_papr_db

_BATCH_SYMBOLS = 2**17


def compare(
    problem: Problem,
    designers: Designers,
    *,
    constellation: Constellation | None = None,
    blocks: int = 10_000,
    seed: int = 0,
    reference: str | None = None,
) -> dict[str, Score]:
    """Score each designer on the same random blocks, which no training has seen.

    Args:
        problem: Gives the modulator, the objective and any amplifier.
        designers: By name; None is conventional AFDM. A baseline without a problem of its own
            chooses by this one's objective.
        constellation: QPSK by default.
        blocks: How many. The PAPR at CCDF 1e-2 needs some thousands.
        seed: Of the blocks.
        reference: The name of the designer whose theta the others' are correlated with.

    Example:
        >>> import torch_afdm as ta
        >>> problem = ta.Problem(ta.AFDM(), papr_weight=1.0)
        >>> scores = compare(problem, {"plain": None, "solver": ta.NMLSSPG(problem)}, blocks=1000)
        >>> scores["plain"].papr_db - scores["solver"].papr_db > 4
        True
    """
    check_integer("blocks", blocks, 1, 10**8)
    if reference is not None:
        check_choice("reference", reference, designers)
    constellation = Constellation("qpsk") if constellation is None else constellation
    warn_if_unsafe(problem.theta_safe, constellation.safe_angle, constellation.name)
    size = max(1, _BATCH_SYMBOLS // problem.n)
    if problem.acf == "periodic":
        warn_unless_cyclic(problem.afdm, UNSEEN_SIDELOBES)
    check_designers(designers)
    designers = {name: for_problem(designer, problem) for name, designer in designers.items()}
    with as_layers(designers, problem.afdm) as layers:
        records = {name: _Record(name, layer, problem) for name, layer in layers.items()}
        for index, start in enumerate(range(0, blocks, size)):
            generator = stream("comparison", seed, index)
            x = constellation.sample(min(size, blocks - start), problem.n, generator=generator)
            thetas = {name: record.design(x) for name, record in records.items()}
            for name, record in records.items():
                record.measure(x, thetas[name], thetas[reference] if reference else 0 * x.real)
    return {name: record.score() for name, record in records.items()}


class _Record:
    """What has been measured of one designer so far."""

    def __init__(self, name: str, layer: PerturbedAFDM, problem: Problem) -> None:
        self.name, self.layer, self.problem = name, layer, problem
        self.seconds: list[float] = []
        self.values: dict[str, list[Tensor]] = defaultdict(list)
        self.lobes = torch.zeros(2, problem.n - 1, dtype=torch.float64)
        self.products = torch.zeros(2, 2, dtype=torch.float64)

    def design(self, x: Tensor) -> Tensor:
        designer = self.layer.designer
        if designer is None:
            self.seconds.append(0.0)
            return self.layer.design(x)
        if not self.seconds:
            self.layer.design(x[:16])  # Checks the output, and leaves compilation out of the time.
        begun = time.perf_counter()
        theta = designer(x).cpu()
        self.seconds.append((time.perf_counter() - begun) / len(x))
        return theta

    def measure(self, x: Tensor, theta: Tensor, reference: Tensor) -> None:
        problem, s = self.problem, self.problem.afdm(x, theta)
        excess = (theta - problem.project(theta)).abs().max()
        if excess > 1e-5 and not self.layer.side_information_bits:
            warnings.warn(f"{self.name} leaves the problem's bounds", stacklevel=3)
        values = {"objective": problem(x, theta), "papr": papr_db(s), "papr_4x": papr_db(s, 4)}
        values["stream"] = stream_papr_db(
            framed(problem.afdm, s, problem.n // 4, problem.acf), s, 4
        )
        if problem.pa is not None:
            expected = s if self.layer.side_information_bits else problem.afdm(x)
            values["error"] = 10 ** (evm_db(problem.pa, s, expected, problem.oversampling) / 10)
            if problem.oversampling >= 3:
                values["leakage"] = 10 ** (-aclr_db(problem.pa, s, problem.oversampling) / 10)
        for name, value in values.items():
            self.values[name].append(value)
        lobes = sidelobes(s, problem.acf).double()
        self.lobes += torch.stack([lobes, lobes.sqrt()]).sum(1)
        both = torch.stack([theta.flatten().double(), reference.flatten().double()])
        self.products += both @ both.T

    def score(self) -> Score:
        values = {name: torch.cat(parts).double() for name, parts in self.values.items()}
        objective, peaks = values["objective"], torch.stack([values["papr"], values["papr_4x"]])
        blocks, scale = len(objective), float(self.products.diagonal().prod().sqrt())
        papr, papr_4x = np.quantile(peaks.numpy(), 0.99, axis=1).tolist()
        return Score(
            objective=float(objective.mean()),
            objective_error=float(objective.std()) / math.sqrt(blocks) if blocks > 1 else math.nan,
            papr_db=papr,
            papr_4x_db=papr_4x,
            sidelobes_db=float(decibels(self.lobes[0].mean() / blocks)),
            microseconds=1e6 * statistics.median(self.seconds),
            side_information_bits=self.layer.side_information_bits,
            agreement=float(self.products[0, 1]) / scale if scale else None,
            evm_db=float(decibels(values["error"].mean())) if "error" in values else None,
            aclr_db=-float(decibels(values["leakage"].mean())) if "leakage" in values else None,
            peaks_db=peaks,
            lobes=self.lobes / blocks,
            papr_stream_db=float(np.quantile(values["stream"].numpy(), 0.99)),
        )
