"""Saving and loading predictors."""

import dataclasses
import json
from pathlib import Path
from typing import NamedTuple

from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import Message, SettingError
from torch_afdm.arguments.warning import warn
from torch_afdm.design.backend import BACKENDS
from torch_afdm.design.combined import Bounded, unwrapped
from torch_afdm.design.problem import Problem, check_problem, problem_of
from torch_afdm.storage.shipped import ROOT
from torch_afdm.storage.stored import Format
from .any_depth import MOST_STEPS, AnyDepthPredictor
from .coverage import Coverage
from .direct import DirectPredictor
from .unrolled import UnrolledPredictor

CHECKPOINT = Format("checkpoint", 2, ("architecture", "coverage"))
# The only classes that a file can make us build.
ARCHITECTURES = {
    "unrolled": UnrolledPredictor,
    "any depth": AnyDepthPredictor,
    "direct": DirectPredictor,
}
_TERMS = ("distortion_weight", "leakage_weight", "doppler", "the unit")


class _Shipped(NamedTuple):
    """Two shipped checkpoints for one range of problems."""

    without_moves: str | None
    with_moves: str
    lead: int  # Up to so many steps, that with moves is at least as good, and so the default.


# By their region, in order of preference.
_SHIPPED = {
    "rotations": (
        _Shipped("any_depth", "proximal", 16),
        _Shipped("any_depth_oversampled", "proximal_oversampled", 16),
        _Shipped("any_depth_distortion", "proximal_distortion", 16),
        _Shipped("any_depth_doppler", "proximal_doppler", 1),
        _Shipped("any_depth_leakage", "proximal_leakage", 1),
        _Shipped(None, "proximal_predistorted", MOST_STEPS),
        _Shipped(None, "train", MOST_STEPS),
        _Shipped(None, "train_amplified", MOST_STEPS),
    ),
    "offsets": (
        _Shipped("offsets", "proximal_offsets", 16),
        _Shipped("offsets_oversampled", "proximal_offsets_oversampled", 16),
        _Shipped("offsets_distortion", "proximal_offsets_distortion", 3),
        _Shipped("offsets_doppler", "proximal_offsets_doppler", 16),
        _Shipped("offsets_leakage", "proximal_offsets_leakage", 1),
        _Shipped(None, "proximal_offsets_predistorted", MOST_STEPS),
        _Shipped(None, "train_offsets", MOST_STEPS),
        _Shipped(None, "train_offsets_amplified", MOST_STEPS),
    ),
    "reserved": (
        _Shipped(None, "reserved", MOST_STEPS),
        _Shipped(None, "reserved_distortion", MOST_STEPS),
        _Shipped(None, "reserved_leakage", MOST_STEPS),
        _Shipped(None, "reserved_train", MOST_STEPS),
        _Shipped(None, "reserved_train_amplified", MOST_STEPS),
    ),
}


def load_predictor(
    problem: Problem,
    checkpoint: str | Path | None = None,
    backend: str = "auto",
    *,
    model: nn.Module | None = None,
    steps: int | None = None,
) -> nn.Module:
    """Return a trained predictor for a problem, in eval mode.

    Call it under ``torch.no_grad()`` to get the compiled kernel; otherwise it is differentiable.

    Args:
        problem: What to minimise.
        checkpoint: A safetensors file, or the name of a shipped one; it warns if that was trained
            for other problems. None picks the best shipped one for the problem and the steps, or
            says how to train one.
        backend: ``"auto"``, ``"torch"``, or ``"numba"``, which freezes the weights and raises
            wherever the kernel cannot run.
        model: For the checkpoint of your own architecture, an instance to load it into. A file
            never causes an import. Its output is projected onto the problem's bounds.
        steps: From 1 to 64: more take longer, and come nearer to the optimum. None takes the
            checkpoint's usual number, which is 8; 12 for peaks between the samples, 16 for leakage,
            a train, and most with reserved subcarriers. Offsets for one block need only 2 to 4. The
            checkpoints without moves take at least 2.

    Example:
        >>> import torch_afdm as ta
        >>> predictor = load_predictor(ta.Problem(ta.AFDM()))
        >>> predictor(ta.Constellation("qpsk").sample(2, 64)).shape
        torch.Size([2, 64])
    """
    wanted = Coverage.of(check_problem(problem))
    check.choice("backend", backend, BACKENDS)
    path = _shipped_for(wanted, steps) if checkpoint is None else checkpoint
    weights, architecture, coverage = _read(path)
    network = _build(path, architecture, problem) if model is None else unwrapped(model)
    _restore(path, network, weights)
    if gaps := coverage.gaps(wanted):
        warn(f"{path} was trained for other problems: {_joined(gaps)}")
    if model is None and isinstance(network, AnyDepthPredictor):
        network = network.fixed(steps)
    elif steps is not None and steps != (own := architecture.get("steps")):
        depth = f"{own} steps" if own else "its own depth"
        raise SettingError(f"`steps` is {steps}, but {path} was trained for {depth} alone")
    if isinstance(network, UnrolledPredictor):
        network.backend = backend
        network.requires_grad_(backend != "numba")
    elif backend == "numba":
        raise SettingError(
            "backend='numba' cannot run, since only unrolled predictors have a kernel",
            about=["backend"],
        )
    return bounded(network, problem).eval()


def save_predictor(
    predictor: nn.Module, path: str | Path, coverage: Coverage | None = None
) -> None:
    """Write a checkpoint that :func:`load_predictor` and the command line accept.

    Args:
        predictor: One of ours, or any module.
        path: The safetensors file to write.
        coverage: What it was trained for; by default ``predictor.problem`` alone.
    """
    if coverage is None:
        if (problem := problem_of(predictor)) is None:
            raise SettingError("`coverage` is needed, since the predictor has no problem attribute")
        coverage = Coverage.of(problem)
    network = unwrapped(predictor)
    weights = _own_weights(network)
    _check_weights("the predictor", weights)
    kind = type(network)
    architecture: dict[str, object] = {"name": f"{kind.__module__}.{kind.__qualname__}"}
    for name, built_in in ARCHITECTURES.items():
        if kind is built_in:
            architecture = {"name": name, **network.architecture()}  # type: ignore[operator]
    CHECKPOINT.save(path, weights, architecture=architecture, coverage=dataclasses.asdict(coverage))


def read_coverage(path: str | Path) -> Coverage:
    """Return the range of problems that a checkpoint was trained for."""
    return _read(path)[2]


def is_built_in(path: str | Path) -> bool:
    """Tell whether a checkpoint holds one of our architectures, and so needs no model."""
    return _read(path)[1].get("name") in ARCHITECTURES


def bounded(network: nn.Module, problem: Problem) -> nn.Module:
    """Return a designer that keeps to the bounds. Ours do so already."""
    return network if type(network) in ARCHITECTURES.values() else Bounded(network, problem)


def without_problems(network: nn.Module, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return a network's state without that of its problems, whose amplifiers are not its own."""
    modules = network.named_modules(remove_duplicate=False)
    foreign = tuple(f"{name}." for name, module in modules if isinstance(module, Problem))
    return {name: tensor for name, tensor in state.items() if not name.startswith(foreign)}


def _read(path: str | Path) -> tuple[dict[str, Tensor], dict[str, object], Coverage]:
    shipped = _shipped_path(path)
    by_name = str(path).isidentifier() and not Path(path).is_file() and shipped.is_file()
    weights, fields = CHECKPOINT.load(shipped if by_name else path)
    _check_weights(str(path), weights)
    try:
        return weights, dict(fields["architecture"]), Coverage(**fields["coverage"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} has damaged metadata: {error}") from None


def _shipped_path(name: str | Path) -> Path:
    return ROOT / "checkpoints" / f"{name}.safetensors"


def _shipped_for(wanted: Coverage, steps: int | None) -> Path:
    misses = []
    for pair in _SHIPPED[wanted.kind.name]:
        first = pair.without_moves or pair.with_moves
        _, architecture, coverage = _read(_shipped_path(first))
        if not (gaps := coverage.gaps(wanted)):
            depth = architecture["steps"] if steps is None else steps
            leads = check.integer("steps", depth, 1, MOST_STEPS) <= pair.lead  # type: ignore[arg-type]
            return _shipped_path(pair.with_moves if leads else first)
        misses.append(gaps)
    # The lack of a whole term is a wider miss than a range that falls short.
    nearest = min(misses, key=lambda gaps: (sum(gap.startswith(_TERMS) for gap in gaps), len(gaps)))
    raise SettingError(
        f"no shipped checkpoint covers this problem: {_joined(nearest)}. "
        f"Train one with `{_training_command(wanted)}`, and pass the checkpoint that it writes"
    )


def _joined(gaps: list[Message]) -> str:
    return "; ".join(gap.marked for gap in gaps)


def _training_command(wanted: Coverage) -> str:
    words = ["torch-afdm train single"]
    usual = dataclasses.asdict(Coverage())
    if wanted.span("leakage_weight")[1]:
        words.append("--model.definition any_depth_leakage")
    elif wanted.amplified:
        words.append("--model.definition distortion")
    for name, value in dataclasses.asdict(wanted).items():
        if value != usual[name] and name != "pa":
            single = isinstance(value, list) and value[0] == value[-1]
            text = json.dumps(value[0] if single else value, separators=(",", ":")).strip('"')
            words.append(f"--data.coverage.{name}={repr(text) if '[' in text else text}")
    if wanted.pa == "other":
        words.append("--data.coverage.pa=any --data.coverage.ibo_db='[1,14]'")
    elif wanted.pa == "predistorted":
        words.append("--data.coverage.pa=predistorted")
    elif wanted.pa != "rapp":
        words.append("--data.pa_input INPUT.csv --data.pa_output OUTPUT.csv")
    return " ".join(words)


def _build(path: str | Path, architecture: dict[str, object], problem: Problem) -> nn.Module:
    name = str(architecture.pop("name", None))
    if name not in ARCHITECTURES:
        raise ValueError(
            f"{path} holds weights for {name}, which a checkpoint may not import: pass an instance "
            "as model=..., or on the command line its YAML definition as --model"
        )
    try:
        return ARCHITECTURES[name](problem, **architecture)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} has a damaged architecture: {error}") from None


def _restore(path: str | Path, network: nn.Module, weights: dict[str, Tensor]) -> None:
    if isinstance(network, UnrolledPredictor):
        network.make_room_for(weights.get("output"))
    stored = {name: list(tensor.shape) for name, tensor in weights.items()}
    expected = {name: list(tensor.shape) for name, tensor in _own_weights(network).items()}
    for name in sorted(stored.keys() | expected.keys()):
        if stored.get(name) != expected.get(name):
            raise ValueError(
                f"{path} does not fit {type(network).__name__}: {name} has shape "
                f"{stored.get(name)} in the file, and {expected.get(name)} in the model"
            )
    network.load_state_dict(weights, strict=False)


def _own_weights(network: nn.Module) -> dict[str, Tensor]:
    return without_problems(network, network.state_dict())


def _check_weights(owner: str, weights: dict[str, Tensor]) -> None:
    for name, tensor in weights.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{owner} has NaN or infinite weights in {name}")
