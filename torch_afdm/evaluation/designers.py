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
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.modulator import modulator_of

# By name: designers, or whole transmitters. None is conventional AFDM.
Designers = Mapping[str, nn.Module | None]


class Layer(PerturbedAFDM):
    """A layer that takes the symbols to the device on which its designer lives, and theta back."""

    def bring(self, x: Tensor) -> Tensor:
        """Return the symbols on that device."""
        return _brought(self.designer, x)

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
def as_layers(designers: Designers, afdm: AFDM, *stages: Any) -> Iterator[dict[str, Any]]:
    """Yield each one's transmitter, without gradients. They and other stages are in eval mode."""
    check_designers(designers)
    parts = [part for part in (*designers.values(), *stages) if isinstance(part, nn.Module)]
    modes = {module: module.training for part in parts for module in part.modules()}
    try:
        for part in parts:
            part.eval()
        with torch.no_grad():
            yield {name: _transmitter(name, part, afdm) for name, part in designers.items()}
    finally:
        for module, mode in modes.items():
            module.training = mode


def _transmitter(name: str, part: Any, afdm: AFDM) -> nn.Module:
    if type(part) is PerturbedAFDM:
        part = Layer(part.designer, part.afdm or afdm)
    elif not gives_samples(part):
        return Layer(part, afdm)
    if (n := modulator_of(part).n) != afdm.n:
        raise ValueError(f"{name} has blocks of {n}, but the others have n={afdm.n}")
    return part


def gives_samples(part: Any) -> bool:
    """Tell a transmitter from a designer. Both may hold a modulator, but theta is real."""
    try:
        modulator = modulator_of(part)
    except TypeError:
        return False
    if hasattr(part, "problem"):
        return False
    if part is modulator:
        return True
    with torch.no_grad(), torch.random.fork_rng([]):
        return part(_brought(part, Constellation().sample(2, modulator.n))).is_complex()


def _brought(module: nn.Module | None, x: Tensor) -> Tensor:
    """Return symbols on a module's device. Constants on the CPU follow their input anyway."""
    parts = () if module is None else tuple(module.modules())
    weights = (t for part in parts for t in (*part.parameters(False), *part.buffers(False)))
    constants = (v for part in parts for v in vars(part).values() if isinstance(v, Tensor))
    return x.to(next(itertools.chain(weights, (t for t in constants if not t.is_cpu)), x).device)
