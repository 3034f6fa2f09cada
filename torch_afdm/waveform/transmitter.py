"""The adapter between a user's transmitter and the link: what it sends, and with which theta."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

import torch_afdm.check as check
from torch_afdm.devices import to_device
from torch_afdm.roles import Modulator, Transmitter, declared, is_wrapper, side_information_bits
from .afdm import paired
from .frame import Frame
from .spectral import perturb, rotate


def is_modulator(part: object) -> bool:
    """Tell whether a part is itself a :class:`Modulator`."""
    methods = declared(part, "demodulate") and declared(part, "add_prefix")
    return bool(methods) and isinstance(part, nn.Module) and not is_wrapper(part)


def find_modulator(transmitter: object) -> Modulator | None:
    """Return the transmitter itself, or the outermost modulator that it holds."""
    for module in transmitter.modules() if isinstance(transmitter, nn.Module) else ():
        for part in (module, *declared(module, "modulator"), *declared(module, "afdm")):
            if is_modulator(part):
                return part  # type: ignore[return-value]
    return None


def modulator_of(transmitter: object) -> Modulator:
    """Return the modulator that undoes a transmitter."""
    if (modulator := find_modulator(transmitter)) is None:
        raise TypeError(
            "layer must be an AFDM, a PerturbedAFDM(designer, afdm), or another module with a "
            f"modulator, but is {transmitter!r}"
        )
    return modulator


def find_layer(transmitter: object) -> nn.Module | None:
    """Return the outermost module with a modulator and a ``design`` method: a ``PerturbedAFDM``."""
    for module in transmitter.modules() if isinstance(transmitter, nn.Module) else ():
        if callable(getattr(type(module), "design", None)) and find_modulator(module) is not None:
            return module
    return None


def designer_in(part: nn.Module) -> nn.Module:
    """Return the designer of a transmitter's layer, or the part itself if it holds none."""
    return next(iter(declared(find_layer(part), "designer")), part)


@dataclass(frozen=True)
class Adapter:
    """A transmitter, with all that the link and the harnesses need to know of it."""

    module: Transmitter  # Its output is sent, whatever hooks or wrappers did to it.
    modulator: Modulator
    layer: nn.Module | None  # the part that chooses theta
    designer: nn.Module | None  # of that layer
    side_information_bits: int  # per block

    @classmethod
    def of(cls, module: Transmitter | None, modulator: Modulator | None = None) -> Self:
        """Adapt a transmitter, whose modulator is looked for unless given. None is that alone."""
        modulator = modulator_of(module) if modulator is None else modulator
        layer = find_layer(module)
        designer = next(iter(declared(layer, "designer")), None)
        bits = side_information_bits(module) or side_information_bits(layer)
        return cls(modulator if module is None else module, modulator, layer, designer, bits)

    @property
    def bounds(self) -> Tensor | None:
        """Those of the designer's problem, ``[..., n]``; None if it declares none."""
        return next((engine.bounds() for engine in declared(self.designer, "problem.engine")), None)

    @property
    def offsets(self) -> bool:
        """Whether those bounds are for offsets, and so no angles."""
        return any(declared(self.designer, "problem.engine.offsets"))

    @property
    def per_block(self) -> bool:
        """Whether the designer's settings differ between blocks, which fixes the batch's shape."""
        names = "problem.engine.per_block", "per_block"
        return any(value for name in names for value in declared(self.designer, name))

    def output(self, x: Tensor) -> Tensor:
        """Return the blocks for symbols ``[..., n]``."""
        s = self.module(x)
        check.blocks("the transmitter's output", s, self.modulator.n)
        return s

    def send(
        self, x: Tensor, frame: Frame | None = None, theta: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the blocks for symbols ``[..., n]``, and the layer's perturbation if it has any.

        Only a ``frame``'s data is perturbed. A ``theta`` takes the place of the designer's.
        """
        if theta is not None:
            x, theta = torch.broadcast_tensors(x, theta)
        free = frame.data if frame is not None and frame.count < frame.n else None
        tap, outer = _Tap(self.layer, free, theta), _THREAD.tap
        _THREAD.tap = tap
        try:
            s = self.output(x)
        finally:
            _THREAD.tap = outer
        if tap.used is not None and tap.used.numel() == x.numel():
            theta = tap.used.reshape(x.shape).to(x.device)
        elif theta is not None:
            s = self.modulator(perturb(x, theta))
        elif self.layer is not None:
            theta = paired(x, declared(self.layer, "design")[0](x))[1]
        readable = self.designer is None and check.holds_values(x)
        if theta is not None and readable and not theta.any():
            return s, None
        return s, theta

    def expected(self, x: Tensor, theta: Tensor | None) -> Tensor:
        """Return what a receiver expects to demodulate. It knows theta only if told."""
        return rotate(x, theta) if self.side_information_bits else x


@dataclass
class _Tap:
    """Where a layer reports its theta, from inside whatever subclass or wrapper calls it."""

    layer: nn.Module | None
    free: Tensor | None
    given: Tensor | None
    used: Tensor | None = None


class _Thread(threading.local):
    def __init__(self) -> None:
        self.tap: _Tap | None = None  # torch.compile would take a class attribute for a constant.


_THREAD = _Thread()


def is_tapped(layer: nn.Module) -> bool:
    """Tell whether an :class:`Adapter` is waiting for this layer's theta."""
    return _THREAD.tap is not None and _THREAD.tap.layer is layer


def tapped(layer: nn.Module, x: Tensor, design: Callable[[Tensor], Tensor]) -> Tensor:
    """Return ``design(x)``, as any :class:`Adapter` that is sending through the layer wants it."""
    tap = _THREAD.tap
    if tap is None or tap.layer is not layer:
        return design(x)
    if tap.given is not None and tap.given.numel() == x.numel():  # A wrapper may reshape the batch.
        theta = tap.given.reshape(x.shape).to(x.device)
    else:
        theta = design(x)
    if tap.free is not None:
        theta = theta * to_device(tap.free, theta)
    tap.used = paired(x, theta)[1]
    return theta
