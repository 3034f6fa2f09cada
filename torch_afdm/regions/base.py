"""What a region is."""

from typing import ClassVar, Self

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.numerics.devices import to_device
from torch_afdm.parts.roles import Modulator


class FeasibleSet:
    """A region about given symbols of unit mean power. All tensors are ``[..., n]``."""

    def __init__(self, symbols: Tensor, bounds: Tensor | None) -> None:
        """Take a region's bounds. Without any, all symbols may move, and none is projected."""
        self.symbols = symbols
        # The size of a large step for each entry. It is zero for one that may not move.
        self.step_scale = symbols.real.new_ones(1) if bounds is None else bounds

    @property
    def free(self) -> Tensor:
        """Whether each symbol may move."""
        return self.step_scale > 0

    def apply(self, theta: Tensor) -> Tensor:
        """Return the perturbed symbols."""
        raise NotImplementedError

    def pull_back(self, perturbed: Tensor, gradient: Tensor) -> Tensor:
        """Return the gradient for the perturbation, given that for the perturbed symbols."""
        raise NotImplementedError

    def project(self, theta: Tensor) -> Tensor:
        """Return the nearest perturbation within the bounds."""
        raise NotImplementedError

    def select(self, blocks: Tensor | slice) -> Self:
        """Return the set of some of the blocks along the first axis. It needs bounds for each."""
        return type(self)(self.symbols[blocks], self.step_scale[blocks])


class Region:
    """A kind of perturbation theta, with its bounds. The static methods need no bounds.

    Args:
        bounds: The bound on each subcarrier, float64 ``[..., n]``. A zero freezes it.
    """

    name: ClassVar[str]  # as in "rotations"
    setting: ClassVar[str]  # the argument of a problem that bounds it
    array_name: ClassVar[str]  # of theta in a file
    verb: ClassVar[str]  # what it does to a symbol, as in "rotating"
    components: ClassVar[int]  # the real numbers in each entry of theta
    feasible_set: ClassVar[type[FeasibleSet]]
    keeps_energy: ClassVar[bool] = True  # of a block
    kernel: ClassVar[str]  # the module that repeats it for the compiled designers
    backward_kernel: ClassVar[str]  # and that of a predictor's backward pass
    has_gradient_kernel: ClassVar[bool]  # whether the objective's backward pass runs compiled too

    def __init__(self, bounds: Tensor) -> None:
        self.n, self.batch, self._double = bounds.shape[-1], bounds.shape[:-1], bounds
        # Rounded down, so that a float32 theta at its bound never exceeds the setting.
        nearest = bounds.float()
        self._single = torch.where(nearest > bounds, nearest.nextafter(0 * nearest), nearest)

    def bounds(self, like: Tensor | None = None) -> Tensor:
        """Return the bounds ``[..., n]``, in the precision and on the device of ``like``."""
        if like is None:
            return self._double
        double = like.dtype in (torch.float64, torch.complex128)
        return to_device(self._double if double else self._single, like)

    @property
    def free(self) -> Tensor:
        """Whether each subcarrier may move, bool ``[..., n]``."""
        return self._double != 0

    def sizes(self, like: Tensor | None = None) -> Tensor:
        """Return each block's widest bound, ``[...]``, in the unit of the setting."""
        return self.bounds(like).amax(-1)

    @property
    def size(self) -> float:
        """The widest bound of any block."""
        return float(self._double.max())

    def check_batch(self, name: str, blocks: Tensor) -> None:
        """Require that bounds which are set per block fit these blocks."""
        check.fits(self.setting, self._double.shape, name, blocks.shape)

    def check_symbols(self, x: Tensor) -> None:
        """Require symbols ``[..., n]`` that leave this region its room."""

    def clear(self, x: Tensor) -> Tensor:
        """Return any symbols ``[..., n]`` as ones that :meth:`check_symbols` accepts."""
        return x

    def project(self, theta: Tensor, x: Tensor | None) -> Tensor:
        """Check a user's theta and symbols, and return the nearest theta within the bounds."""
        raise NotImplementedError

    def from_shares(self, x: Tensor, shares: Tensor) -> Tensor:
        """Return a theta within the bounds for shares of them, real ``[..., components, n]``."""
        raise NotImplementedError

    @classmethod
    def about(cls, symbols: Tensor, bounds: Tensor | None, rms: Tensor) -> FeasibleSet:
        """Return the feasible set of normalised symbols, whose RMS ``[..., 1]`` was ``rms``."""
        return cls.feasible_set(symbols, bounds)

    @staticmethod
    def arguments(sizes: Tensor) -> dict[str, Tensor]:
        """Return the arguments of a problem whose blocks have regions of these sizes ``[...]``."""
        raise NotImplementedError

    @staticmethod
    def check(name: str, theta: Tensor, n: int) -> None:
        """Require a finite perturbation ``[..., n]`` of this kind."""
        raise NotImplementedError

    @staticmethod
    def zeros(x: Tensor) -> Tensor:
        """Return the theta that leaves symbols as they are."""
        raise NotImplementedError

    @staticmethod
    def apply(x: Tensor, theta: Tensor) -> Tensor:
        """Return the perturbed symbols."""
        raise NotImplementedError

    @staticmethod
    def modulate(afdm: Modulator, x: Tensor, theta: Tensor) -> Tensor:
        """Return their blocks, with a backward pass of one demodulation."""
        raise NotImplementedError

    @staticmethod
    def rotations(theta: Tensor) -> Tensor | None:
        """Return the angles that a receiver models. To it, all other changes are distortion."""
        raise NotImplementedError

    @staticmethod
    def like_rotations(x: Tensor, angles: Tensor) -> Tensor:
        """Return a theta that moves the symbols as small rotations by these angles would."""
        raise NotImplementedError

    @staticmethod
    def unit(amplitude: Tensor) -> Tensor:
        """Return the unit of theta for symbols of this amplitude."""
        raise NotImplementedError

    @staticmethod
    def to_normalised(theta: Tensor, chirp: Tensor, rms: Tensor) -> Tensor:
        """Return a theta for the symbols x as one for ``x chirp / rms``."""
        raise NotImplementedError

    @staticmethod
    def from_normalised(theta: Tensor, chirp: Tensor, rms: Tensor) -> Tensor:
        """Undo :meth:`to_normalised`."""
        raise NotImplementedError

    @staticmethod
    def at_equal_energy(x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the theta that keeps the energy of x, and the gain ``[..., 1]`` if one is used."""
        raise NotImplementedError

    @staticmethod
    def gradient_for_symbols(theta: Tensor, for_perturbed: Tensor, for_theta: Tensor) -> Tensor:
        """Return the gradient for x, given those for the perturbed symbols and for theta."""
        raise NotImplementedError

    @staticmethod
    def warn_if_unsafe(size: float, points: Tensor, name: str, whose: str = "") -> None:
        """Warn if a region of this size causes errors without any noise.

        ``name`` is that of the points, and ``whose`` follows the size, as in " for solver".
        """
        raise NotImplementedError

    @staticmethod
    def outline(size: float, points: Tensor) -> tuple[Tensor, str]:
        """Return curves ``[samples, points]`` that show how far points move, and their label."""
        raise NotImplementedError
