"""A theta that comes without its problem. Its dtype tells its kind."""

from torch import Tensor

from torch_afdm.numerics.devices import to_device
from torch_afdm.parts.roles import Modulator
from .base import Region
from .offsets import Offsets
from .rotations import Rotations


def kind_of(theta: object) -> type[Region]:
    """Return the kind of region for a theta: offsets if it is complex, and else rotations."""
    return Offsets if isinstance(theta, Tensor) and theta.is_complex() else Rotations


def perturb(x: Tensor, theta: Tensor | None) -> Tensor:
    """Return symbols after any perturbation."""
    return x if theta is None else kind_of(theta).apply(x, theta)


def modulate(afdm: Modulator, x: Tensor, theta: Tensor) -> Tensor:
    """Return the blocks for symbols and any perturbation."""
    return kind_of(theta).modulate(afdm, x, theta)


def only_on(free: Tensor | None, theta: Tensor) -> Tensor:
    """Return theta on the subcarriers that are ``free``, bool ``[n]``, and zero on the others."""
    return theta if free is None else theta * to_device(free, theta)
