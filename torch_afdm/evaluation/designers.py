"""What every harness does with the designers that it is given."""

import contextlib
import hashlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_afdm.design.baselines import for_problem
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation

# By name. None is conventional AFDM.
Designers = Mapping[str, nn.Module | None]


def check_designers(designers: Designers) -> None:
    """Require a mapping that is not empty."""
    if not isinstance(designers, Mapping) or not designers:
        raise ValueError("designers must map at least one name to a designer, or to None")


def warn_if_unfair(designers: Designers) -> None:
    """Warn of a baseline that chooses by PAPR beside designers that minimise something else."""
    problems = [getattr(designer, "problem", None) for designer in designers.values()]
    for name, designer in designers.items():
        if any(
            for_problem(designer, p) is not designer for p in problems if isinstance(p, Problem)
        ):
            warnings.warn(
                f"{name} chooses by PAPR alone, while another designer solves a different "
                "problem: give it problem=... for a fair comparison",
                stacklevel=3,
            )


@contextlib.contextmanager
def as_layers(designers: Designers, afdm: AFDM) -> Iterator[dict[str, PerturbedAFDM]]:
    """Yield each designer's layer, without gradients and in eval mode for the time being."""
    check_designers(designers)
    layers = {name: PerturbedAFDM(designer, afdm) for name, designer in designers.items()}
    modes = {module: module.training for layer in layers.values() for module in layer.modules()}
    try:
        with torch.no_grad():
            yield {name: layer.eval() for name, layer in layers.items()}
    finally:
        for module, mode in modes.items():
            module.training = mode


def describe(designers: Designers, afdm: AFDM, constellation: Constellation) -> dict[str, Any]:
    """Return what a sweep's settings say of the transmitters."""
    return {
        "designers": {name: identify(designer) for name, designer in designers.items()},
        "afdm": repr(afdm),
        "constellation": f"{constellation.name}: {identify(constellation)}",
    }


def identify(part: Any) -> str:
    """Return a description that changes when a module's settings or weights do."""
    if not isinstance(part, nn.Module):
        return getattr(part, "__qualname__", None) or repr(part)
    digest = hashlib.sha256(repr(part).encode())
    attributes = [
        value
        for module in part.modules()
        for name, value in vars(module).items()
        if not name.startswith("_") and name != "training"
    ]
    for value in (*attributes, *part.state_dict().values()):
        if isinstance(value, Tensor):
            digest.update(repr(value.tolist()).encode())
        elif isinstance(value, int | float | str):
            digest.update(repr(value).encode())
    return f"{type(part).__name__} {digest.hexdigest()[:16]}"
