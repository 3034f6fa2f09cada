"""What every harness does with the designers that it is given."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_afdm.design.baselines import for_problem
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.waveform.afdm import AFDM

# By name. None is conventional AFDM.
Designers = Mapping[str, nn.Module | None]


class Layer(PerturbedAFDM):
    """A layer that takes the symbols to the device on which its designer lives, and theta back."""

    def bring(self, x: Tensor) -> Tensor:
        """Return the symbols on that device. Constants on the CPU follow their input anyway."""
        parts = () if self.designer is None else tuple(self.designer.modules())
        weights = (t for part in parts for t in (*part.parameters(False), *part.buffers(False)))
        constants = (v for part in parts for v in vars(part).values() if isinstance(v, Tensor))
        home = next(itertools.chain(weights, (t for t in constants if not t.is_cpu)), x)
        return x.to(home.device)

    def design(self, x: Tensor) -> Tensor:
        return super().design(self.bring(x)).to(x.device)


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
def as_layers(designers: Designers, afdm: AFDM, *stages: Any) -> Iterator[dict[str, Layer]]:
    """Yield each designer's layer, without gradients. They and other stages are in eval mode."""
    check_designers(designers)
    layers = {name: Layer(designer, afdm) for name, designer in designers.items()}
    parts = [part for part in (*layers.values(), *stages) if isinstance(part, nn.Module)]
    modes = {module: module.training for part in parts for module in part.modules()}
    try:
        for part in parts:
            part.eval()
        with torch.no_grad():
            yield layers
    finally:
        for module, mode in modes.items():
            module.training = mode
