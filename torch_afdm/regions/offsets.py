"""Complex offsets: each symbol moves freely, within a budget for its block."""

import math
from typing import ClassVar

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.afdm import paired
from torch_afdm.waveform.alphabets import least_distance
from torch_afdm.waveform.metrics import normalised
from torch_afdm.waveform.spectral import dot, phasor, power
from .base import FeasibleSet, Region

# An energy below this is that of no symbols at all. Others have unit mean power.
_TINY = 1e-20
# Next to the far side of the sphere, rounding would choose the direction. This margin goes to zero.
_FAR_SIDE = 0.01


class Cap(FeasibleSet):
    """The offsets d of given symbols with ``|x + d| = |x|`` and ``|d| <= bound |x|``.

    That is a spherical cap. The norms are over the symbols that may move, which are those with a
    bound, and not zero.
    """

    def __init__(self, symbols: Tensor, bounds: Tensor | None) -> None:
        super().__init__(symbols, None if bounds is None else bounds * (power(symbols) > 0))
        self._mask = self.free.to(self.step_scale.dtype)
        self._moving = symbols * self._mask
        self._per_energy = dot(self._moving, self._moving).clamp(min=_TINY).reciprocal()
        chord = self.step_scale.amax(-1, keepdim=True)
        self._rim = chord * (1 - chord.square() / 4).sqrt()  # the sine of the cap's angle

    def apply(self, theta: Tensor) -> Tensor:
        return self.symbols + theta

    def pull_back(self, perturbed: Tensor, gradient: Tensor) -> Tensor:
        """The energy is fixed, so only the gradient along the sphere counts."""
        outwards = perturbed * self._mask
        return gradient - outwards * (dot(outwards, gradient) * self._per_energy)

    def project(self, theta: Tensor) -> Tensor:
        """Scale ``x + d`` onto the sphere, and turn it towards x until it lies in the cap."""
        along = dot(self._moving, theta) * self._per_energy
        across = theta * self._mask - along * self._moving
        sideways = dot(across, across) * self._per_energy
        forwards = torch.maximum(1 + along, -_FAR_SIDE * along)
        on_sphere = self._rim.square() * (forwards.square() + sideways)
        scale = self._rim * torch.maximum(on_sphere, sideways).clamp(min=_TINY).rsqrt()
        sine_squared = scale.square() * sideways
        return scale * across - sine_squared / (1 + (1 - sine_squared).sqrt()) * self._moving


class Offsets(Region):
    """``x + theta``, with a complex theta. Each free subcarrier's bound is its block's RMS EVM."""

    name = "offsets"
    setting = "max_offset"
    array_name = "offsets"
    verb = "moving"
    components = 2
    feasible_set: ClassVar[type[FeasibleSet]] = Cap
    kernel = "torch_afdm.kernels.regions.offsets"
    backward_kernel = "torch_afdm.kernels.backward.regions.offsets"
    has_gradient_kernel = False

    def check_batch(self, name: str, blocks: Tensor) -> None:
        check.fits("`theta_safe` or `max_offset`", self.bounds().shape, name, blocks.shape)

    def project(self, theta: Tensor, x: Tensor | None) -> Tensor:
        if x is None:
            raise TypeError("offsets are bounded relative to their symbols: call project(d, x)")
        check.blocks("symbols", x, self.n)
        check.finite("symbols", x)
        self.check("theta", theta, self.n)
        x, theta = paired(x, theta)
        self.check_batch("the symbols", x)
        unit, rms = normalised(x)
        return self.about(unit, self.bounds(x), rms).project(theta / rms) * rms

    def from_shares(self, x: Tensor, shares: Tensor) -> Tensor:
        """The shares are along each symbol and across it, so the offset turns with the symbol."""
        along, across = (self.bounds(x).unsqueeze(-2) * shares).unbind(-2)
        return self.project(x * torch.complex(along, across), x)

    @staticmethod
    def arguments(sizes: Tensor) -> dict[str, Tensor]:
        return {"max_offset": sizes.clamp(max=1)}

    @staticmethod
    def check(name: str, theta: Tensor, n: int) -> None:
        check.tensor(name, theta)
        if not theta.is_complex():
            raise TypeError(
                f"{name} must be complex offsets, since the problem has max_offset, but has dtype "
                f"{theta.dtype}"
            )
        check.blocks(name, theta, n)
        check.finite(name, theta)

    @staticmethod
    def zeros(x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def apply(x: Tensor, theta: Tensor) -> Tensor:
        return x + theta

    @staticmethod
    def modulate(afdm: Modulator, x: Tensor, theta: Tensor) -> Tensor:
        x, theta = paired(x, theta)
        return afdm(x + theta)

    @staticmethod
    def rotations(theta: Tensor) -> None:
        return None

    @staticmethod
    def like_rotations(x: Tensor, angles: Tensor) -> Tensor:
        return x * (1j * angles).to(x)

    @staticmethod
    def unit(amplitude: Tensor) -> Tensor:
        return amplitude

    @staticmethod
    def to_normalised(theta: Tensor, chirp: Tensor, rms: Tensor) -> Tensor:
        return theta * chirp / rms

    @staticmethod
    def from_normalised(theta: Tensor, chirp: Tensor, rms: Tensor) -> Tensor:
        return theta * chirp.conj() * rms

    @staticmethod
    def at_equal_energy(x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        moved = x + theta
        before, after = dot(x, x).clamp(min=1e-12), dot(moved, moved).clamp(min=1e-12)
        gain = (before / after).sqrt()
        return gain * moved - x, gain

    @staticmethod
    def gradient_for_symbols(theta: Tensor, for_perturbed: Tensor, for_theta: Tensor) -> Tensor:
        return for_theta

    @staticmethod
    def warn_if_unsafe(size: float, points: Tensor, name: str, whose: str = "") -> None:
        """One symbol's offset has no bound of its own, so this asks of the usual one."""
        margin = least_distance(points.detach()) / 2
        if size > margin:
            warn(
                f"`max_offset` is {size:.3g}{whose}, but the points of {name} lie {margin:.3g} "
                "from a decision boundary: an unchanged receiver will err even without noise"
            )

    @staticmethod
    def outline(size: float, points: Tensor) -> tuple[Tensor, str]:
        circle = phasor(math.pi * torch.linspace(-1, 1, 33).unsqueeze(-1))
        return points + size * circle, f"RMS offset of {size:.3g}"
