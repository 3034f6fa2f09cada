"""The flags that choose designers, and the designers that they name."""

import inspect
import warnings

import torch
from jsonargparse import Namespace
from torch import nn

from torch_afdm.cli.flags import Parser
from torch_afdm.cli.rivals import RIVAL_HELP, named_rival
from torch_afdm.design.baselines import GPS, PerSlot, for_problem
from torch_afdm.design.combined import WarmStart, unwrapped
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.design.solver import NMLSSPG
from torch_afdm.evaluation.designers import gives_samples
from torch_afdm.predictors.checkpoint import load_predictor
from torch_afdm.predictors.definition import build_designer
from torch_afdm.waveform.afdm import AFDM

DESIGNER_HELP = (
    "conventional, solver[:ITERATIONS], predictor[:STEPS], gps[:GROUPS], per-slot[:CANDIDATES], "
    "or your own as module.Class, FILE.py:Class or FILE.yaml. A+B starts B from A, as in "
    f"predictor+solver:5. Whole transmitters too: {RIVAL_HELP}, or your own; "
    "predictor@ofdm designs for that modulator."
)


def add_predictor(parser: Parser) -> None:
    """Add the flags that choose a predictor."""
    parser.topic("Designers")
    parser.flag(
        "checkpoint", str | None, None, "The predictor's file or name; a shipped one if unset."
    )
    parser.flag("steps", int | None, None, "Its steps, from 2 to 64, where its name gives none.")
    parser.flag(
        "model",
        str | None,
        None,
        "Your own predictor: a YAML definition or a class, with the checkpoint's weights if any.",
    )


def add_designers(parser: Parser) -> None:
    """Add the flags that configure designers."""
    add_predictor(parser)
    parser.flag("max_iter", int, 20, "The solver's iterations, where its name gives none.")
    parser.flag("last_iterate", bool, False, "Keep the solver's last iterate, as the paper does.")
    parser.flag("backend", str, "auto", "auto, numba or torch.")


def build_predictor(
    args: Namespace, problem: Problem, backend: str, steps: int | None = None
) -> nn.Module:
    """Return the predictor that the flags choose."""
    if args.model and not args.checkpoint:
        if steps or args.steps:
            raise ValueError(f"{args.model} has no number of steps to choose")
        return _own(args.model, problem)
    model = build_designer(args.model, problem) if args.model else None
    return load_predictor(
        problem, args.checkpoint, backend, model=model, steps=args.steps if steps is None else steps
    )


def build_designers(
    args: Namespace, problem: Problem, names: list[str] | None, default: list[str]
) -> dict[str, nn.Module | None]:
    """Return the named designers. The default ones do without a predictor if none is shipped."""
    chosen = [name for word in names for name in word.split(",") if name] if names else default
    predictor = None
    if any(_uses_predictor(name) for name in chosen):
        try:
            predictor = build_predictor(args, problem, args.backend)
        except ValueError as error:
            if names or args.checkpoint or args.model:
                raise
            warnings.warn(f"leaving out the predictor: {error}", stacklevel=1)
    elif args.checkpoint or args.model:
        flag = "--checkpoint" if args.checkpoint else "--model"
        raise ValueError(f"{flag} is given, but no designer is the predictor")
    if not names:
        startable = predictor is not None and _takes_start(predictor)
        chosen = [
            name
            for name in chosen
            if (predictor or not _uses_predictor(name)) and (startable or "+predictor" not in name)
        ]
    built = {name: _designer(name, args, problem, predictor) for name in chosen}
    return {name: None if d is None else d.to(args.device) for name, d in built.items()}


def _uses_predictor(name: str) -> bool:
    return any(part.partition(":")[0] == "predictor" for part in name.partition("@")[0].split("+"))


def _designer(
    name: str, args: Namespace, problem: Problem, predictor: nn.Module | None
) -> nn.Module | None:
    if (rival := named_rival(name, problem.afdm)) is not None:
        return rival
    inner, at, modulator = name.rpartition("@")
    if at and isinstance(afdm := named_rival(modulator, problem.afdm), AFDM):
        [designer] = build_designers(args, problem.replace(afdm=afdm), [inner], []).values()
        return PerturbedAFDM(designer, afdm)
    if "+" in name:
        first, second = (_designer(part, args, problem, predictor) for part in name.rsplit("+", 1))
        if first is None or second is None or not _takes_start(second):
            raise ValueError(f"in {name}, the second designer cannot start from the first")
        return WarmStart(first, second)
    kind, _, digits = name.partition(":")
    if name in ("conventional", "predictor"):
        return predictor if name == "predictor" else None
    if digits.isdecimal() or name == kind:
        afdm, rate = problem.afdm, problem.oversampling
        if kind == "solver":
            iterations = int(digits or args.max_iter)
            return NMLSSPG(problem, iterations, not args.last_iterate, args.backend)
        if kind == "predictor":
            return build_predictor(args, problem, args.backend, int(digits))
        if kind == "gps":
            return for_problem(GPS(afdm, int(digits or min(8, afdm.n)), rate), problem)
        if kind == "per-slot":
            return for_problem(PerSlot(afdm, int(digits or 16), rate), problem)
    if "." in kind or digits.isidentifier():
        return _own(name, problem)
    raise ValueError(f"the designer {name!r} is unknown: use {DESIGNER_HELP}")


def _own(definition: str, problem: Problem) -> nn.Module:
    """Return a user's designer as its constructor leaves it, the same in every run."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        designer = build_designer(definition, problem)
        if gives_samples(unwrapped(designer)):
            designer = unwrapped(designer)
    if any(weights.requires_grad for weights in designer.parameters()):
        warnings.warn(
            f"{definition} has the weights that its constructor gave it: for trained ones, give "
            "it as --model, with a --checkpoint",
            stacklevel=1,
        )
    return designer.eval()


def _takes_start(designer: nn.Module) -> bool:
    return "theta0" in inspect.signature(unwrapped(designer).forward).parameters
