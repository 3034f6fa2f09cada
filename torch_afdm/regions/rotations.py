"""The paper's perturbation: each symbol is rotated."""

import math

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.afdm import is_chirped, paired
from torch_afdm.waveform.alphabets import safe_angle
from torch_afdm.waveform.spectral import phasor, rotate
from .base import FeasibleSet, Region


class Box(FeasibleSet):
    """The rotations of given symbols with ``|theta| <= bounds``."""

    def apply(self, theta: Tensor) -> Tensor:
        return self.symbols * phasor(theta)

    def pull_back(self, perturbed: Tensor, gradient: Tensor) -> Tensor:
        return (perturbed.conj() * gradient).imag

    def project(self, theta: Tensor) -> Tensor:
        return theta.clamp(-self.step_scale, self.step_scale)


class Rotations(Region):
    """``x exp(j theta)``, with a real theta in radians."""

    name = "rotations"
    setting = "theta_safe"
    array_name = "theta"
    verb = "rotating"
    components = 1
    feasible_set = Box
    kernel = "torch_afdm.kernels.regions.rotations"
    backward_kernel = "torch_afdm.kernels.backward.regions.rotations"
    has_gradient_kernel = True

    def project(self, theta: Tensor, x: Tensor | None) -> Tensor:
        self.check("theta", theta, self.n)
        self.check_batch("theta", theta)
        theta = theta.to(torch.promote_types(theta.dtype, torch.float32))
        bounds = self.bounds(theta)
        return theta.clamp(-bounds, bounds)

    def from_shares(self, x: Tensor, shares: Tensor) -> Tensor:
        return self.bounds(x) * shares.squeeze(-2)

    @staticmethod
    def arguments(sizes: Tensor) -> dict[str, Tensor]:
        return {"theta_safe": sizes.unsqueeze(-1).clamp(max=math.pi)}

    @staticmethod
    def check(name: str, theta: Tensor, n: int) -> None:
        check.phases(name, theta, n)

    @staticmethod
    def zeros(x: Tensor) -> Tensor:
        return torch.zeros_like(x.real)

    @staticmethod
    def apply(x: Tensor, theta: Tensor) -> Tensor:
        return rotate(x, theta)

    @staticmethod
    def modulate(afdm: Modulator, x: Tensor, theta: Tensor) -> Tensor:
        return afdm(x, theta) if is_chirped(afdm) else afdm(rotate(*paired(x, theta)))

    @staticmethod
    def rotations(theta: Tensor) -> Tensor:
        return theta

    @staticmethod
    def like_rotations(x: Tensor, angles: Tensor) -> Tensor:
        return angles

    @staticmethod
    def unit(amplitude: Tensor) -> Tensor:
        return torch.ones_like(amplitude)

    @staticmethod
    def to_normalised(theta: Tensor, chirp: Tensor, rms: Tensor) -> Tensor:
        return theta

    @staticmethod
    def from_normalised(theta: Tensor, chirp: Tensor, rms: Tensor) -> Tensor:
        return theta

    @staticmethod
    def at_equal_energy(x: Tensor, theta: Tensor) -> tuple[Tensor, None]:
        return theta, None

    @staticmethod
    def gradient_for_symbols(theta: Tensor, for_perturbed: Tensor, for_theta: Tensor) -> Tensor:
        return phasor(theta).conj() * for_perturbed

    @staticmethod
    def warn_if_unsafe(size: float, points: Tensor, name: str, whose: str = "") -> None:
        safe = safe_angle(points.detach())
        if size > safe + math.radians(0.05):  # The manual rounds to a tenth of a degree.
            warn(
                f"`theta_safe` is {math.degrees(size):.1f} degrees{whose}, but the safe angle "
                f"of {name} is {math.degrees(safe):.1f}: an unchanged receiver will err even "
                "without noise"
            )

    @staticmethod
    def outline(size: float, points: Tensor) -> tuple[Tensor, str]:
        angles = size * torch.linspace(-1, 1, 33).unsqueeze(-1)
        return points * phasor(angles), f"Rotated by \u00b1{math.degrees(size):.3g}\u00b0"
