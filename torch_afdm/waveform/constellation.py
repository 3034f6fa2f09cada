"""Mapping bits to symbols and back."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.numerics.devices import cast, to_device
from torch_afdm.parts.base import ExactModule, settings_of
from . import alphabets
from .spectral import power

# Of the points' power. A half plane has about 0.4.
_LARGEST_MEAN = 0.2


class Constellation(ExactModule):
    """A set of points with unit mean power, each labelled by the bits of its index.

    Square QAM has the Gray labels of 3GPP TS 38.211, and BPSK is real. Symbols come as
    complex64, or as complex128 after ``.double()``.

    Args:
        points: A name (``"bpsk"``, ``"qpsk"``, ``"8psk"``, ``"4pam"``, ``"16qam"``, or rectangular
            ``"32qam"`` and ``"8x2qam"``), or your own points ``[2^k]``, which are rescaled.
            Some may coincide, as they do for codes of a low rate.
        learnable: Make the points a parameter. They keep unit mean power while they train.

    Example:
        >>> qpsk = Constellation("qpsk")
        >>> qpsk.map(torch.tensor([0, 0, 1, 0]))
        tensor([ 0.7071+0.7071j, -0.7071+0.7071j])
        >>> round(math.degrees(Constellation("16qam").safe_angle), 1)
        16.9
    """

    _precision: Tensor

    def __init__(
        self, points: str | Tensor | Sequence[complex] = "qpsk", *, learnable: bool = False
    ) -> None:
        super().__init__()
        self.name = points.lower() if isinstance(points, str) else "custom"
        values = alphabets.named_points(points) if isinstance(points, str) else _own(points)
        self.bits_per_symbol = len(values).bit_length() - 1
        self.register_buffer("_precision", torch.empty(0, device=values.device), persistent=False)
        plane = torch.view_as_real(values / power(values).mean().sqrt())
        self.coordinates = nn.Parameter(plane.to(self._precision)) if learnable else plane

    @property
    def points(self) -> Tensor:
        """The points in label order, complex ``[2^k]``."""
        double = self._precision.dtype == torch.float64
        return exact_points(self).to(torch.complex128 if double else torch.complex64)

    @property
    def safe_angle(self) -> float:
        """The rotation in radians at which a noiseless symbol is first decided wrongly."""
        return alphabets.safe_angle(exact_points(self).detach())

    def map(self, bits: Tensor) -> Tensor:
        """Return the symbols ``[..., m]`` for bits ``[..., m * bits_per_symbol]`` of any dtype."""
        width = self.bits_per_symbol
        check.tensor("bits", bits)
        if bits.ndim == 0 or bits.shape[-1] % width:
            raise ValueError(
                f"bits has shape {list(bits.shape)}, but its last axis must be a multiple of "
                f"{width}, the bits per symbol"
            )
        if check.holds_values(bits) and not ((bits == 0) | (bits == 1)).all():
            raise ValueError("bits must all be 0 or 1")
        columns = bits.long().unflatten(-1, (bits.shape[-1] // width, width)).unbind(-1)
        labels = functools.reduce(lambda higher, bit: bit.add(higher, alpha=2), columns)
        return to_device(self.points, bits)[labels]

    def llr(self, y: Tensor, noise_var: float | Tensor) -> Tensor:
        """Return the exact ``ln P(1) / P(0)`` of each bit, ``[..., m * bits_per_symbol]``.

        Args:
            y: Received symbols, complex ``[..., m]``.
            noise_var: Total complex noise variance, linear: a number, or a tensor that
                broadcasts to ``y``.
        """
        distances = self._distances(y)
        variance = torch.as_tensor(noise_var, dtype=distances.dtype, device=y.device)
        check.fits("noise_var", variance.shape, "the symbols", y.shape)
        if check.holds_values(variance) and not (variance > 0).all():
            raise ValueError(f"noise_var must be above 0, but has {variance.min():g}")
        return alphabets.bit_llrs(-distances / variance.unsqueeze(-1))

    def decide(self, y: Tensor) -> Tensor:
        """Return the bits of the nearest points to ``[..., m]``, int64 ``[..., m * k]``."""
        return alphabets.bits_of(self._distances(y).argmin(-1), self.bits_per_symbol).flatten(-2)

    def sample(self, *shape: int, generator: torch.Generator | None = None) -> Tensor:
        """Return symbols of the given shape, drawn uniformly, on the device of the points."""
        points = self.points
        device = points.device if generator is None else generator.device
        labels = torch.randint(len(points), shape, generator=generator, device=device)
        return points[to_device(labels, points)]

    def settings(self) -> dict[str, object]:
        settings = settings_of(self, "name", "bits_per_symbol")
        if not isinstance(self.coordinates, nn.Parameter):  # Learned points are weights.
            settings["coordinates"] = self.coordinates
        return settings

    def extra_repr(self) -> str:
        return f"{self.name}, {2**self.bits_per_symbol} points"

    def _distances(self, y: Tensor) -> Tensor:
        check.complex_tensor("symbols", y)
        check.finite("symbols", y)
        return power(torch.atleast_1d(y).unsqueeze(-1) - cast(exact_points(self), y))


def exact_points(constellation: Constellation) -> Tensor:
    """Return the points in double precision, ``[2^k]``."""
    points = torch.view_as_complex(constellation.coordinates.double())
    return points / power(points).mean().sqrt()


def warn_unless_unit_power(x: Tensor) -> None:
    """Warn if symbols are further from unit power than chance and empty subcarriers explain."""
    if not check.holds_values(x) or not (used := int(x.count_nonzero())):
        return
    energy = float(torch.linalg.vector_norm(x.detach(), dtype=torch.complex128)) ** 2
    slack = math.exp(0.2 + 3.5 / math.sqrt(used))
    if energy / x.numel() > slack or energy / used < 1 / slack:
        warn(
            f"the SNR, the back-off and any reserved values refer to symbols of unit mean power, "
            f"but these have {energy / used:.2g}: divide them by their RMS"
        )


def safe_angle_of(x: Tensor) -> float | None:
    """Return the safe angle of the constellation that symbols show, or None if they show none."""
    return None if (points := points_of(x)) is None else alphabets.safe_angle(points)


def points_of(x: Tensor) -> Tensor | None:
    """Return the points that symbols show, at their unit mean power."""
    used = x.flatten()[:65536].cpu().to(torch.complex128)
    used = used[used != 0]
    used = used / power(used).mean().sqrt()
    plane = torch.view_as_real(used)
    cells, members = (plane.round(decimals=3) + 0.0).unique(dim=0, return_inverse=True)
    if not 1 < len(cells) <= min(alphabets.MAX_POINTS, len(used) / 2):
        return None
    return used.new_zeros(len(cells)).index_add(0, members, used) / members.bincount()


def _own(points: Tensor | Sequence[complex]) -> Tensor:
    values = torch.as_tensor(points, dtype=torch.complex128)
    if values.requires_grad:
        raise ValueError("points are copied: detach them, and pass learnable=True to train them")
    if values.ndim != 1 or not alphabets.is_size(len(values)):
        raise ValueError(
            f"points has shape {list(values.shape)}, but must list a power of two of points, "
            f"from 2 to {alphabets.MAX_POINTS}"
        )
    check.finite("points", values)
    if (values == values[0]).all():
        raise ValueError("points must not all be the same")
    if (share := float(power(values.mean()) / power(values).mean())) > _LARGEST_MEAN:
        warn(
            f"the points' mean is far from zero, and takes {share:.0%} of their power: if they are "
            "one quadrant or one half of a constellation, give all of it"
        )
    return values
