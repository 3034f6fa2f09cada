"""The two kinds of perturbation, behind one interface: apply, pull back and project.

The solver and the predictors know no more of either, and the terms see only the samples. Elsewhere
the dtype tells the kind: theta is real for rotations, and complex for offsets.
``kernels/perturbations`` repeats both.
"""

from typing import Protocol

import torch
from torch import Tensor

from torch_afdm.waveform.spectral import phasor, power

# An energy below this is that of no symbols at all. Others have unit mean power.
_TINY = 1e-20
# Next to the far side of the sphere, rounding would choose the direction. This margin goes to zero.
_FAR_SIDE = 0.01


class Perturbation(Protocol):
    """The ways in which some blocks may change. All tensors are ``[..., n]``."""

    bounds: Tensor  # the scale of each entry; one whose bound is zero stays zero

    def __init__(self, symbols: Tensor, bounds: Tensor | None) -> None:
        """Take symbols of unit mean power. Without bounds all may move, and none is projected."""

    def apply(self, theta: Tensor) -> Tensor:
        """Return the perturbed symbols."""

    def pull_back(self, perturbed: Tensor, gradient: Tensor) -> Tensor:
        """Return the gradient for the perturbation, given that for the perturbed symbols."""

    def project(self, theta: Tensor) -> Tensor:
        """Return the nearest perturbation within the bounds."""


class Rotations:
    """``x exp(j theta)``, with real ``|theta| <= bounds``: a box."""

    def __init__(self, symbols: Tensor, bounds: Tensor | None) -> None:
        self.symbols = symbols
        self.bounds = symbols.real.new_ones(1) if bounds is None else bounds

    def apply(self, theta: Tensor) -> Tensor:
        return self.symbols * phasor(theta)

    def pull_back(self, perturbed: Tensor, gradient: Tensor) -> Tensor:
        return (perturbed.conj() * gradient).imag

    def project(self, theta: Tensor) -> Tensor:
        return theta.clamp(-self.bounds, self.bounds)


class Offsets:
    """``x + d``, with complex d, ``|x + d| = |x|`` and ``|d| <= bound |x|``: a spherical cap.

    The norms are over the symbols that may move, which are those with a bound, and not zero.
    """

    def __init__(self, symbols: Tensor, bounds: Tensor | None) -> None:
        self.symbols = symbols
        self.bounds = symbols.real.new_ones(1) if bounds is None else bounds * (power(symbols) > 0)
        self._free = (self.bounds > 0).to(self.bounds.dtype)
        self._moving = symbols * self._free
        self._per_energy = dot(self._moving, self._moving).clamp(min=_TINY).reciprocal()
        chord = self.bounds.amax(-1, keepdim=True)
        self._rim = chord * (1 - chord.square() / 4).sqrt()  # the sine of the cap's angle

    def apply(self, theta: Tensor) -> Tensor:
        return self.symbols + theta

    def pull_back(self, perturbed: Tensor, gradient: Tensor) -> Tensor:
        """The energy is fixed, so only the gradient along the sphere counts."""
        outwards = perturbed * self._free
        return gradient - outwards * (dot(outwards, gradient) * self._per_energy)

    def project(self, theta: Tensor) -> Tensor:
        """Scale ``x + d`` onto the sphere, and turn it towards x until it lies in the cap."""
        along = dot(self._moving, theta) * self._per_energy
        across = theta * self._free - along * self._moving
        sideways = dot(across, across) * self._per_energy
        forwards = torch.maximum(1 + along, -_FAR_SIDE * along)
        on_sphere = self._rim.square() * (forwards.square() + sideways)
        scale = self._rim * torch.maximum(on_sphere, sideways).clamp(min=_TINY).rsqrt()
        sine_squared = scale.square() * sideways
        return scale * across - sine_squared / (1 + (1 - sine_squared).sqrt()) * self._moving


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the real inner product ``[..., 1]`` of real or complex vectors ``[..., n]``."""
    return (a.conj() * b).real.sum(-1, keepdim=True)
