"""The boundary of every harness: whatever it is given becomes a transmitter."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from torch_afdm.design.baselines import unaware_of
from torch_afdm.design.calling import call_designer
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import problem_of
from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.roles import Modulator, declared
from torch_afdm.warning import warn
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.spectral import perturb, power
from torch_afdm.waveform.transmitter import Adapter, designer_in, find_layer, find_modulator
from .rivals import with_frame

# By name: designers, or whole transmitters. None is conventional AFDM.
Designers = Mapping[str, nn.Module | None]


class Placed(nn.Sequential):
    """A transmitter that lives on another device. It gets its symbols there."""

    def forward(self, x: Tensor) -> Tensor:
        return self[0](brought(self[0], x)).to(x.device)


def check_designers(designers: Designers) -> None:
    """Require a mapping that is not empty."""
    if not isinstance(designers, Mapping) or not designers:
        raise ValueError("designers must map at least one name to a designer, or to None")


@contextlib.contextmanager
def as_transmitters(
    designers: Designers, afdm: AFDM, frame: Frame, device: torch.device, *stages: object
) -> Iterator[dict[str, Adapter]]:
    """Yield each one's transmitter, without gradients. They and other stages are in eval mode.

    A rival gets its own form of the frame. One that has none is left out, with a warning.
    """
    check_designers(designers)
    parts = [part for part in (*designers.values(), *stages) if isinstance(part, nn.Module)]
    with contextlib.ExitStack() as undo, torch.no_grad():
        for module in (module for part in parts for module in part.modules()):
            undo.callback(setattr, module, "training", module.training)
            if isinstance(module, PerturbedAFDM) and module.afdm is None:
                undo.callback(setattr, module, "afdm", None)
                module.afdm = afdm
        for part in parts:
            part.eval()
        estimated, transmitters = any(isinstance(s, PilotEstimator) for s in stages), {}
        for name, designer in designers.items():
            found = with_frame(_adapted(name, designer, afdm, device), afdm, frame, estimated)
            if isinstance(found, str):
                warn_of_leaving_out(name, found)
            else:
                transmitters[name] = found
        if not transmitters:
            raise ValueError("none of the designers has a fair form of this frame")
        yield transmitters


def warn_of_leaving_out(name: str, reason: str) -> None:
    """Say that a rival is left out, and why."""
    warn(f"{name} is left out, since it has no fair form of this frame: {reason}")


def is_transmitter(part: nn.Module | None) -> bool:
    """Tell a transmitter from a designer. Only a module that could be either is run to find out."""
    if part is None or (modulator := find_modulator(part)) is None:
        return False
    if declared(part, "demodulate") or isinstance(part, PerturbedAFDM):
        return True
    if problem_of(part) is not None:
        return False
    with torch.no_grad(), torch.random.fork_rng([]), warnings.catch_warnings(action="ignore"):
        x = Constellation().sample(2, modulator.n)
        output = call_designer(part, x := brought(part, x))
        if not output.is_complex():
            return False
        return find_layer(part) is not None or not _are_offsets(output, x, modulator)


def _are_offsets(output: Tensor, x: Tensor, modulator: Modulator) -> bool:
    """Offsets are weaker than the symbols, and unlike a weak block, do not demodulate to them."""
    if output.shape != x.shape:
        return False
    energy, symbols = power(output).sum(), power(x).sum()
    shared = power((x.conj() * modulator.demodulate(output)).sum(-1)).sum() / modulator.n
    return bool(energy < symbols / 2 and shared <= energy / 2)


def as_given(transmitter: Adapter) -> object:
    """Return the module without the wrapper that moves its symbols."""
    return transmitter.module[0] if isinstance(transmitter.module, Placed) else transmitter.module


def only_perturbs(transmitter: Adapter, x: Tensor, s: Tensor, theta: Tensor | None) -> bool:
    """Tell whether the blocks s are just the symbols x, perturbed by theta and modulated."""
    plain = transmitter.modulator(perturb(x, theta))
    return bool(power(s - plain).sum() <= 1e-10 * power(plain).sum())


def warn_if_unfair(transmitters: Mapping[str, Adapter]) -> None:
    """Warn of a baseline that chooses by PAPR beside designers that minimise something else."""
    problems = [problem_of(transmitter.designer) for transmitter in transmitters.values()]
    for name, transmitter in transmitters.items():
        if any(unaware_of(p, transmitter.designer) for p in problems if p is not None):
            warn(
                f"{name} chooses by PAPR alone, while another designer solves a different "
                "problem: give it problem=... for a fair comparison"
            )


def brought(module: nn.Module, x: Tensor) -> Tensor:
    """Return symbols on the device of a module, or of its designer if it has one.

    Constants on the CPU follow their input anyway.
    """
    parts = list(designer_in(module).modules())
    weights = (t for part in parts for t in (*part.parameters(False), *part.buffers(False)))
    constants = (v for part in parts for v in vars(part).values() if isinstance(v, Tensor))
    return x.to(next(itertools.chain(weights, (t for t in constants if not t.is_cpu)), x).device)


def _adapted(name: str, part: nn.Module | None, afdm: AFDM, device: torch.device) -> Adapter:
    if part is None or not (isinstance(part, nn.Module) and is_transmitter(part)):
        part = PerturbedAFDM(part, afdm)
    here = torch.empty(0, device=device)
    transmitter = Adapter.of(part if brought(part, here).device == here.device else Placed(part))
    if (n := transmitter.modulator.n) != afdm.n:
        raise ValueError(f"{name} has blocks of {n}, but the others have n={afdm.n}")
    return transmitter
