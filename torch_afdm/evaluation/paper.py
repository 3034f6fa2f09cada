"""The measurements behind the paper's five figures, with the baselines and the predictor."""

import logging
import math
from functools import partial
from typing import NamedTuple, TypedDict

import torch
from torch import nn

from torch_afdm.amplifiers.rapp import RappPA
from torch_afdm.design.baselines import GPS, PerSlot
from torch_afdm.design.problem import Problem
from torch_afdm.design.solver import NMLSSPG
from torch_afdm.drawing.peaks import ccdf
from torch_afdm.parts.base import settings_of
from torch_afdm.predictors.checkpoint import load_predictor
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.metrics import decibels
from .ber import measure_ber
from .comparison import compare
from .detection import measure_cfar
from .results.files import Row
from .results.reproduction import FIGURES, Reproduction

_DIVISORS = (16, 12, 8)  # of pi, for theta_safe


class Effort(NamedTuple):
    """How long the simulations run."""

    blocks: int  # per design, and at most per point
    target_errors: int
    link_step_db: int
    echo_step_db: int
    weights: int  # values of lambda on a Pareto front


class Run(TypedDict):
    """What every harness is given."""

    seed: int
    device: torch.device


FULL, QUICK = Effort(40_000, 4000, 5, 2, 11), Effort(200, 50, 15, 10, 3)
Measured = tuple[list[Row], dict[str, dict[str, list]]]  # a figure's rows, and its panels' lines


def reproduce(effort: Effort, run: Run, max_offset: float | None) -> Reproduction:
    """Measure all that the figures show. ``max_offset`` adds our offsets."""
    result = Reproduction({"quick": effort == QUICK, "seed": run["seed"], "max_offset": max_offset})
    for name, measure in zip(FIGURES, (_papr, _pacf, _pareto, _ber, _detection), strict=True):
        result[name], lines = measure(effort, run, max_offset)
        result.lines |= lines
        logging.getLogger(__name__).info("measured %s", name)
    return result


def _proposed(papr_weight: float, max_offset: float | None) -> dict[str, nn.Module]:
    """Return the solver as the paper runs it, at its three bounds, and the predictor."""
    problems = {k: Problem(AFDM(), math.pi / k, papr_weight) for k in _DIVISORS}
    solvers = {f"solver, pi/{k}": NMLSSPG(problems[k], keep_best=False) for k in problems}
    designers = {**solvers, "predictor, pi/8": load_predictor(problems[8])}
    if max_offset is not None:
        designers["predictor, offsets"] = load_predictor(problems[8].replace(max_offset=max_offset))
    return designers


def _baselines(problem: Problem) -> dict[str, nn.Module]:
    afdm = problem.afdm
    assert isinstance(afdm, AFDM)
    return {"GPS": GPS(afdm, 8, problem=problem), "per-slot": PerSlot(afdm, 16, problem=problem)}


def _contestants(papr_weight: float, max_offset: float | None) -> dict[str, nn.Module | None]:
    problem = Problem(AFDM(), papr_weight=papr_weight)
    return {"conventional": None, **_baselines(problem), **_proposed(papr_weight, max_offset)}


def _moved(designers: dict[str, nn.Module | None], run: Run) -> dict[str, nn.Module | None]:
    return {name: None if d is None else d.to(run["device"]) for name, d in designers.items()}


def _papr(effort: Effort, run: Run, max_offset: float | None) -> Measured:
    problem = Problem(AFDM(), papr_weight=1.0)
    designers = _contestants(1.0, max_offset)
    fine = problem.replace(oversampling=4)
    designers["solver, 4x objective"] = NMLSSPG(fine, keep_best=False)
    designers["predictor, 4x objective"] = load_predictor(fine)
    scores = compare(problem, _moved(designers, run), blocks=effort.blocks, **run)
    lines = {
        panel: {name: ccdf(s.peaks_db[rate].numpy()).tolist() for name, s in scores.items()}
        for rate, panel in enumerate(FIGURES["papr"])
    }
    names = "papr_db", "papr_4x_db", "papr_stream_db"
    return [{"designer": name} | settings_of(scores[name], *names) for name in scores], lines


def _pacf(effort: Effort, run: Run, max_offset: float | None) -> Measured:
    problem = Problem(AFDM(), papr_weight=0.0)
    designers = _moved(_contestants(0.0, max_offset), run)
    scores = compare(problem, designers, blocks=effort.blocks, **run)
    rows: list[Row] = []
    for name, score in scores.items():
        rows.append({"designer": name, "mean_power_db": score.sidelobes_db})
        rows[-1]["mean_magnitude_db"] = float(2 * decibels(score.lobes[1].mean()))
    return rows, {"pacf": {name: score.lobes[0].tolist() for name, score in scores.items()}}


def _pareto(effort: Effort, run: Run, max_offset: float | None) -> Measured:
    afdm = AFDM()
    curves: dict[str, dict[str, nn.Module | None]] = {"conventional": {"": None}}
    for weight in (k / (effort.weights - 1) for k in range(effort.weights)):
        rivals = _baselines(Problem(afdm, papr_weight=weight)) | _proposed(weight, max_offset)
        for name, designer in rivals.items():
            curves.setdefault(name, {})[f"lambda={weight:g}"] = designer
    rows: list[Row] = []
    for name, designers in curves.items():
        scores = compare(Problem(afdm), _moved(designers, run), blocks=effort.blocks // 4, **run)
        rows += [
            {"designer": name, "setting": setting} | settings_of(score, "papr_db", "sidelobes_db")
            for setting, score in scores.items()
        ]
    return rows, {}


def _ber(effort: Effort, run: Run, max_offset: float | None) -> Measured:
    rows: list[Row] = []
    for name, ibo_db, highest in (("bpsk", 0, 20), ("bpsk", 10, 20), ("qpsk", 0, 30)):
        designers = _contestants(1.0, max_offset)
        pa = RappPA(ibo_db)
        if ibo_db == 0:
            problem = Problem(AFDM(), pa=pa, distortion_weight=1.0)
            designers["solver, distortion"] = NMLSSPG(problem, keep_best=False)
            designers["predictor, distortion"] = load_predictor(problem)
        snrs = range(0, highest + 1, effort.link_step_db)
        points = Constellation(name)
        measure = partial(measure_ber, target_errors=effort.target_errors, **run)
        measure = partial(measure, max_blocks=effort.blocks // 2)
        sweep = measure(AFDM(), _moved(designers, run), snrs, constellation=points, pa=pa)
        rows += [{"constellation": name, "ibo_db": ibo_db} | row for row in sweep.rows()]
    return rows, {}


def _detection(effort: Effort, run: Run, max_offset: float | None) -> Measured:
    designers = _moved(_contestants(0.0, max_offset), run)
    snrs = range(-10, 15, effort.echo_step_db)
    errors, blocks = effort.target_errors, effort.blocks
    sweep = measure_cfar(AFDM(), designers, snrs, target_errors=errors, max_blocks=blocks, **run)
    return sweep.rows(), {}
