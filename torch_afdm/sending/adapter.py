"""The adapter that makes any transmitter give its blocks together with their perturbation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.measures import bussgang_gain
from torch_afdm.arguments.warning import warn
from torch_afdm.numerics.devices import to_device
from torch_afdm.parts.roles import (
    Modulator,
    Transmitter,
    declared,
    first_declared,
    is_ours,
    modules_of,
    side_information_bits,
)
from torch_afdm.regions.base import Region
from torch_afdm.regions.kinds import only_on, perturb
from torch_afdm.waveform.afdm import paired
from torch_afdm.waveform.modulators import find_modulator, modulator_of
from .observer import Observer, as_sent

Restorer = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Adapter:
    """A transmitter, with all that the chain and the harnesses need to know of it."""

    module: Transmitter  # Its output is sent, whatever hooks or wrappers did to it.
    modulator: Modulator
    layer: nn.Module | None  # the part that chooses theta
    designer: nn.Module | None  # of that layer
    side_information_bits: int  # per block
    restore_symbols: Restorer | None  # its own stage of the receiver

    @classmethod
    def of(cls, module: Transmitter | None, modulator: Modulator | None = None) -> Self:
        """Adapt a transmitter, whose modulator is looked for unless given. None is that alone."""
        modulator = modulator_of(module) if modulator is None else modulator
        layer = find_layer(module)
        return cls(
            module=modulator if module is None else module,
            modulator=modulator,
            layer=layer,
            designer=first_declared(layer, "designer"),
            side_information_bits=side_information_bits(module) or side_information_bits(layer),
            restore_symbols=first_declared(module, "restore_symbols"),
        )

    @property
    def region(self) -> Region | None:
        """That of the designer's problem; None if it declares none."""
        return first_declared(self.designer, "problem.engine.region")

    @property
    def returns_theta(self) -> bool:
        """Whether it is a layer of ours that nothing wraps, overrides or hooks into."""
        module = self.module
        if not (isinstance(module, nn.Module) and is_ours(module) and declared(module, "send")):
            return False
        hooks = (
            module._forward_hooks,
            module._forward_pre_hooks,
            module._backward_hooks,
            module._backward_pre_hooks,
        )
        return not any(hooks) and "forward" not in vars(module)

    def output(self, x: Tensor) -> Tensor:
        """Return the blocks alone, for symbols ``[..., n]``."""
        s = self.module(x)
        check.blocks("the transmitter's output", s, self.modulator.n)
        return s

    def send(
        self, x: Tensor, free: Tensor | None = None, theta: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the blocks for symbols ``[..., n]``, and their perturbation if there is any.

        Args:
            x: The symbols.
            free: The subcarriers that may be perturbed, bool ``[n]``; None is all.
            theta: A perturbation in place of the designer's.
        """
        if theta is not None:
            x, theta = torch.broadcast_tensors(x, theta)
        if self.returns_theta:
            return self.module.send(x, free, theta)  # type: ignore[attr-defined]
        if self.layer is None and theta is None:
            return self.output(x), None
        s, theta = self._observed(x, free, theta)
        if self.designer is None and check.holds_values(theta) and not theta.any():
            return s, None
        return s, theta

    def _observed(
        self, x: Tensor, free: Tensor | None, given: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Call a user's module, and watch what the layers inside it design."""
        layers = [layer for layer in _layers(self.module) if modulator_of(layer).n == x.shape[-1]]
        observer = Observer(layers, x, free, given)
        s = observer.watch(self.output)
        if observer.calls:
            return s, observer.theta_behind(s, self.modulator)
        # The module has got its theta in another way than by ``design``, or has done without.
        if given is not None:
            return self.modulator(perturb(x, given)), given
        theta = self._designed_again(x, s)
        if free is None:
            return s, theta
        y = self.modulator.demodulate(s)
        gain = bussgang_gain(perturb(x, theta), y).unsqueeze(-1)
        return self.modulator(torch.where(to_device(free, x), y, gain * x)), only_on(free, theta)

    def _designed_again(self, x: Tensor, s: Tensor) -> Tensor:
        """Return the theta of blocks that were made without a call of the layer's ``design``."""

        def design() -> Tensor:
            _, theta = paired(x, first_declared(self.layer, "design")(x))
            return as_sent(x, theta, s, self.modulator)

        theta = design()
        told = self.side_information_bits and check.holds_values(theta)
        if told and not torch.allclose(theta, design(), atol=1e-4):
            warn(
                f"{type(self.module).__name__} sends without calling its layer's design(x), and "
                "the designer answers differently each time, so the receiver is told a wrong "
                "theta: call design(x) in place of designer(x)"
            )
        return theta


def find_layer(transmitter: object) -> nn.Module | None:
    """Return the outermost module with a modulator and a ``design`` method: a ``PerturbedAFDM``."""
    return next(_layers(transmitter), None)


def _layers(transmitter: object) -> Iterator[nn.Module]:
    for module in modules_of(transmitter):
        if callable(getattr(type(module), "design", None)) and find_modulator(module) is not None:
            yield module


def designer_in(part: nn.Module) -> nn.Module:
    """Return the designer of a transmitter's layer, or the part itself if it holds none."""
    designer = first_declared(find_layer(part), "designer")
    return part if designer is None else designer
