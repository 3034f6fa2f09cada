"""The boundary of every harness: whatever it is given becomes a transmitter."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from torch_afdm.design.baselines import unaware_of
from torch_afdm.design.calling import call_designer
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import problem_of
from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.parts.roles import Modulator, declared, first_declared, modules_of
from torch_afdm.sending.adapter import Adapter, designer_in, find_layer
from torch_afdm.sending.chain import Chain
from torch_afdm.sending.trains import train_blocks_of
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.modulators import are_alike, find_modulator
from torch_afdm.waveform.spectral import power
from .rivals import at_full_rate, with_frame

# By name: designers, or whole transmitters. None is conventional AFDM.
Designers = Mapping[str, nn.Module | None]


class Placed(nn.Sequential):
    """A transmitter that lives on another device. It gets its symbols there."""

    def forward(self, x: Tensor) -> Tensor:
        return self[0](on_device_of(self[0], x)).to(x.device)

    def send(
        self, x: Tensor, free: Tensor | None, theta: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the blocks and their theta, as :meth:`Adapter.send` does."""
        there = on_device_of(self[0], x)
        given = None if theta is None else theta.to(there.device)
        s, theta = Adapter.of(self[0]).send(there, free, given)
        return s.to(x.device), None if theta is None else theta.to(x.device)


def check_designers(designers: Designers) -> None:
    """Require a mapping that is not empty."""
    if not isinstance(designers, Mapping) or not designers:
        raise SettingError("`designers` must map at least one name to a designer, or to None")


@contextlib.contextmanager
def evaluating(*parts: object) -> Iterator[None]:
    """Turn gradients off, and put those parts that are modules in eval mode for the time being."""
    with contextlib.ExitStack() as undo, torch.no_grad():
        for module in modules_of(*parts):
            undo.callback(setattr, module, "training", module.training)
        for part in parts:
            if isinstance(part, nn.Module):
                part.eval()
        yield


@contextlib.contextmanager
def as_transmitters(
    designers: Designers,
    afdm: Modulator,
    frame: Frame,
    device: torch.device,
    *stages: object,
    full_rate: bool = False,
) -> Iterator[dict[str, Chain]]:
    """Yield each one's chain, without gradients. They and other stages are in eval mode.

    A rival gets its own form of the frame. One that has none is left out, with a warning. With
    ``full_rate``, one that does not fill the reserved subcarriers sends data there.
    """
    check_designers(designers)
    with evaluating(*designers.values(), *stages), contextlib.ExitStack() as undo:
        for module in list(modules_of(*designers.values())):
            if isinstance(module, PerturbedAFDM) and module.afdm is None:
                undo.callback(setattr, module, "afdm", None)
                module.afdm = afdm
        estimator = next((stage for stage in stages if isinstance(stage, PilotEstimator)), None)
        transmitters = {}
        for name, designer in designers.items():
            adapter = _adapted(name, designer, afdm, device)
            own = at_full_rate(adapter, frame) if full_rate else frame
            found = with_frame(adapter, afdm, own, estimator)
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
        x = on_device_of(part, Constellation().sample(train_blocks_of(part) or 2, modulator.n))
        output = call_designer(part, x)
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


def warn_if_unfair(chains: Mapping[str, Chain]) -> None:
    """Warn of a baseline that chooses by PAPR beside designers that minimise something else."""
    transmitters = {name: chain.transmitter for name, chain in chains.items()}
    problems = [problem_of(transmitter.designer) for transmitter in transmitters.values()]
    for name, transmitter in transmitters.items():
        if any(unaware_of(p, transmitter.designer) for p in problems if p is not None):
            warn(
                f"{name} chooses by PAPR alone, while another designer solves a different "
                "problem: give it problem=... for a fair comparison"
            )


def on_device_of(module: nn.Module, x: Tensor) -> Tensor:
    """Return symbols on the device of a module, or of its designer if it has one.

    Constants on the CPU follow their input anyway.
    """
    parts = list(designer_in(module).modules())
    weights = (t for part in parts for t in (*part.parameters(False), *part.buffers(False)))
    constants = (v for part in parts for v in vars(part).values() if isinstance(v, Tensor))
    placed = itertools.chain(weights, (tensor for tensor in constants if not tensor.is_cpu))
    return x.to(next(placed, x).device)


def _adapted(name: str, part: nn.Module | None, afdm: Modulator, device: torch.device) -> Adapter:
    if part is None or not (isinstance(part, nn.Module) and is_transmitter(part)):
        own = first_declared(part, "problem.afdm")
        # Two AFDMs that differ are more likely a slip than a rival, so the layer refuses those.
        is_rival = own is not None and not (isinstance(own, AFDM) and isinstance(afdm, AFDM))
        part = PerturbedAFDM(part, own if is_rival and not are_alike(own, afdm) else afdm)
    here = torch.empty(0, device=device)
    transmitter = Adapter.of(
        part if on_device_of(part, here).device == here.device else Placed(part)
    )
    if (n := transmitter.modulator.n) != afdm.n:
        raise ValueError(f"{name} has blocks of {n}, but the others have n={afdm.n}")
    return transmitter
