"""The flags that several commands share, and what they build."""

import inspect
import logging
import warnings

import torch
from jsonargparse import Namespace
from torch import nn

from torch_afdm.angles import parse_angle
from torch_afdm.checks import check_integer
from torch_afdm.cli.flags import Parser, numbers, verbatim
from torch_afdm.design.baselines import GPS, PerSlot, for_problem
from torch_afdm.design.combined import WarmStart, unwrapped
from torch_afdm.design.problem import Problem
from torch_afdm.design.solver import NMLSSPG
from torch_afdm.io.captures import read_captures
from torch_afdm.link.amplifier import Amplifier, RappPA
from torch_afdm.link.memory_polynomial import MemoryPolynomialPA
from torch_afdm.predictors.checkpoint import load_predictor
from torch_afdm.predictors.definition import build_designer
from torch_afdm.waveform.afdm import AFDM

DESIGNER_HELP = (
    "conventional, solver[:ITERATIONS], predictor, gps[:GROUPS] or per-slot[:CANDIDATES]. "
    "A+B starts B from A, as in predictor+solver:5."
)


def add_problem(parser: Parser, papr_weight: float = 0.5) -> None:
    """Add the flags of the modulator, the problem and the amplifier."""
    flag = parser.flag
    flag("n", int, 64, "Subcarriers per block.")
    flag(
        "c1",
        float | None,
        None,
        "Time-domain chirp rate, cycles per squared sample; 5/(2n) if unset.",
    )
    flag("c2", float, 2**0.5, "Subcarrier-domain chirp rate, cycles per squared index.")
    flag("theta_safe", float | str, "pi/8", "Largest rotation: radians, or as pi/8 or 22.5deg.")
    flag("pilots", [verbatim], None, "Subcarriers to leave untouched, from 0: a list, or 0:8:63.")
    flag("papr_weight", float, papr_weight, "Lambda, from 0 (sidelobes only) to 1 (peaks only).")
    flag("mu", float, 20.0, "Sharpness of the smoothed PAPR, without unit.")
    flag("acf", str, "periodic", "periodic (prefixed blocks) or aperiodic (zero-padded).")
    flag("lag_weights", [verbatim], None, "Linear weights of lags 1 to n-1; equal if unset.")
    flag("oversampling", int, 1, "Rate of the peaks and the amplifier, over the sample rate.")
    flag("distortion_weight", float, 0.0, "Rho, the weight of the amplifier's distortion, 0 to 1.")
    flag(
        "ibo_db",
        float | None,
        None,
        "Input back-off in dB; the amplifier is linear if unset. As in the paper, it leaves the "
        "phase curve of Rapp's model where it is.",
    )
    flag(
        "backoff_db",
        float | None,
        None,
        "Drive the amplifier this many dB softer, phase curve too: for sweeps of the back-off.",
    )
    flag(
        "pa_input",
        str | None,
        None,
        "File of an amplifier's captured input, to replace Rapp's model.",
    )
    flag("pa_output", str | None, None, "File of its captured output.")


def add_predictor(parser: Parser) -> None:
    """Add the flags that choose a predictor."""
    parser.flag("checkpoint", str | None, None, "The predictor's file; a shipped one if unset.")
    parser.flag("model", str | None, None, "YAML definition of your own architecture in that file.")


def add_designers(parser: Parser) -> None:
    """Add the flags that configure designers."""
    add_predictor(parser)
    parser.flag("max_iter", int, 20, "The solver's iterations, where its name gives none.")
    parser.flag("last_iterate", bool, False, "Keep the solver's last iterate, as the paper does.")
    parser.flag("backend", str, "auto", "auto, numba or torch.")


def build_problem(args: Namespace) -> Problem:
    """Return the problem that the flags describe."""
    afdm = AFDM(args.n, args.c1, args.c2)
    bounds: float | torch.Tensor = parse_angle("theta_safe", args.theta_safe)
    if args.pilots:
        bounds = torch.ones(afdm.n, dtype=torch.float64) * bounds
        for pilot in numbers("pilots", args.pilots):
            bounds[
                check_integer("each pilot", pilot if pilot % 1 else int(pilot), 0, afdm.n - 1)
            ] = 0
    lags = args.lag_weights and torch.tensor(
        numbers("lag_weights", args.lag_weights), dtype=torch.float64
    )
    return Problem(
        afdm,
        bounds,
        args.papr_weight,
        args.mu,
        args.acf,
        lags,
        args.oversampling,
        _amplifier(args),
        args.distortion_weight,
    )


def fit_amplifier(pa_input: str | None, pa_output: str | None) -> MemoryPolynomialPA:
    """Return the amplifier fitted to two captures."""
    pa = MemoryPolynomialPA.fit(*read_captures(pa_input, pa_output))
    logging.getLogger(__name__).info(
        "fitted the amplifier: a delay of %.2f samples, and a bandwidth of %.2f sample rates",
        round(pa.delay + pa.latency, 2) + 0.0,
        pa.bandwidth,
    )
    return pa


def build_predictor(args: Namespace, problem: Problem, backend: str) -> nn.Module:
    """Return the predictor that the flags choose."""
    if args.model and not args.checkpoint:
        raise ValueError("--model needs the --checkpoint that training it wrote")
    model = build_designer(args.model, problem) if args.model else None
    return load_predictor(problem, args.checkpoint, backend, model=model)


def build_designers(
    args: Namespace, problem: Problem, names: list[str] | None, default: list[str]
) -> dict[str, nn.Module | None]:
    """Return the named designers. The default ones do without a predictor if none is shipped."""
    chosen = [name for word in names for name in word.split(",") if name] if names else default
    predictor = None
    if any("predictor" in name for name in chosen):
        try:
            predictor = build_predictor(args, problem, args.backend)
        except ValueError as error:
            if names or args.checkpoint or args.model:
                raise
            warnings.warn(f"leaving out the predictor: {error}", stacklevel=1)
    elif args.checkpoint:
        raise ValueError("--checkpoint is given, but no designer is the predictor")
    if not names:
        startable = predictor is not None and _takes_start(predictor)
        chosen = [
            n
            for n in chosen
            if (predictor or "predictor" not in n) and (startable or "+predictor" not in n)
        ]
    return {name: _designer(name, args, problem, predictor) for name in chosen}


def describe(problem: Problem, args: Namespace) -> dict[str, object]:
    """Return the flags as plain values, for a result to carry."""
    flags = {k: v for k, v in args.as_dict().items() if k not in ("config", "json", "output")}
    return flags | {"c1": problem.afdm.c1, "theta_safe": parse_angle("theta_safe", args.theta_safe)}


def _amplifier(args: Namespace) -> Amplifier | None:
    measured = args.pa_input or args.pa_output
    if args.ibo_db is None and args.backoff_db is None:
        if measured or args.distortion_weight:
            raise ValueError("the amplifier needs a back-off: give --ibo-db or --backoff-db")
        return None
    ibo_db, backoff_db = args.ibo_db or 0.0, args.backoff_db or 0.0
    if measured:
        return fit_amplifier(args.pa_input, args.pa_output).at_backoff(ibo_db + backoff_db)
    return RappPA(ibo_db).at_backoff(backoff_db)


def _designer(
    name: str, args: Namespace, problem: Problem, predictor: nn.Module | None
) -> nn.Module | None:
    if "+" in name:
        first, second = (_designer(part, args, problem, predictor) for part in name.rsplit("+", 1))
        if first is None or second is None or not _takes_start(second):
            raise ValueError(f"in {name}, the second designer cannot start from the first")
        return WarmStart(first, second)
    kind, _, digits = name.partition(":")
    if name in ("conventional", "predictor"):
        return predictor if name == "predictor" else None
    if digits.isdecimal() or name == kind:
        if kind == "solver":
            return NMLSSPG(
                problem, int(digits or args.max_iter), not args.last_iterate, args.backend
            )
        if kind == "gps":
            return for_problem(
                GPS(problem.afdm, int(digits or min(8, problem.n)), problem.oversampling), problem
            )
        if kind == "per-slot":
            return for_problem(
                PerSlot(problem.afdm, int(digits or 16), problem.oversampling), problem
            )
    raise ValueError(f"the designer {name!r} is unknown: use {DESIGNER_HELP}")


def _takes_start(designer: nn.Module) -> bool:
    return "theta0" in inspect.signature(unwrapped(designer).forward).parameters
