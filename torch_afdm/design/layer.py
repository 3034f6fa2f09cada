"""A designer and the modulator as one layer."""

import inspect
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingTypeError
from torch_afdm.parts.base import Part, as_arguments
from torch_afdm.parts.roles import (
    Designer,
    Modulator,
    first_declared,
    is_ours,
    side_information_bits,
)
from torch_afdm.regions.base import Region
from torch_afdm.regions.kinds import kind_of, modulate, only_on
from torch_afdm.regions.rotations import Rotations
from torch_afdm.sending.observer import observable, observer_of
from torch_afdm.waveform.afdm import AFDM, paired
from torch_afdm.waveform.modulators import are_alike
from .backend import CompiledDesigner
from .calling import call_designer
from .problem import problem_of

if TYPE_CHECKING:
    from torch_afdm.kernels.frozen import Frozen


class PerturbedAFDM(Part):
    """Modulate symbols with the perturbation that a designer chooses for them.

    Real rotations give ``afdm(x exp(j theta))``, and complex offsets give ``afdm(x + d)``.

    Args:
        designer: A :class:`Designer`, or None for conventional AFDM.
        afdm: The modulator. By default it is ``designer.problem.afdm`` or ``designer.afdm``, and
            for a designer with neither, ``AFDM(n)`` for the n of the input.
        detach: Make the perturbation a constant to autograd. Our designers then run compiled, and
            gradients reach the symbols through the modulator alone, and the designer not at all.

    Example:
        >>> import torch_afdm as ta
        >>> layer = PerturbedAFDM(ta.NMLSSPG(ta.Problem(ta.AFDM(n=16))))
        >>> layer(ta.Constellation("qpsk").sample(5, 16)).shape
        torch.Size([5, 16])
    """

    detach = False

    def __init__(
        self, designer: Designer | None, afdm: Modulator | None = None, *, detach: bool = False
    ) -> None:
        super().__init__()
        if designer is not None and not isinstance(designer, nn.Module):
            raise SettingTypeError(f"`designer` must be an nn.Module, but is {designer!r}")
        own = first_declared(designer, "problem.afdm", "afdm")
        if afdm and own and not are_alike(own, afdm):
            raise ValueError(f"the designer was made for {own}, but the modulator is {afdm}")
        self.designer: Designer | None = designer
        self.afdm: Modulator | None = afdm or own
        if detach:  # All attributes of a user's subclass count as its settings.
            self.detach = True

    def __init_subclass__(cls, **others: object) -> None:
        super().__init_subclass__(**others)
        design = inspect.getattr_static(cls, "design")
        if inspect.isfunction(design) and design is not PerturbedAFDM.design:
            cls.design = observable(design)  # type: ignore[method-assign]

    @property
    def side_information_bits(self) -> int:
        """What the receiver must be told per block; 0 unless the designer says otherwise."""
        return side_information_bits(self.designer)

    def forward(self, x: Tensor) -> Tensor:
        """Return time-domain blocks ``[..., n]``, without a prefix, for symbols ``[..., n]``."""
        if self._can_fuse(x) and (signal := self._modules["designer"].modulated(x)) is not None:  # type: ignore[union-attr,operator]
            return signal
        return self._modulate(x, self.design(x))

    def send(
        self, x: Tensor, free: Tensor | None = None, theta: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the blocks as ``forward`` does, and their theta, which is None without a designer.

        Args:
            x: Symbols, complex ``[..., n]``.
            free: The subcarriers that may be perturbed, bool ``[n]``; None is all.
            theta: Rotations in radians, or offsets, ``[..., n]``, in place of the designer's.
        """
        if theta is None and self.designer is None:
            return self(x), None
        theta = only_on(free, self.design(x) if theta is None else theta)
        return self._modulate(x, theta), paired(x, theta)[1]

    @observable
    def design(self, x: Tensor) -> Tensor:
        """Return the designer's rotations in radians or its offsets, ``[..., n]``; else zeros."""
        check.blocks("symbols", x, self.afdm.n if self.afdm else None)
        if self.designer is None:
            return Rotations.zeros(x)
        check.finite("symbols", x)
        theta = call_designer(self.designer, x, detach=self.detach)
        self._kind(theta).check("the designer's theta", theta, x.shape[-1])
        return theta

    def frozen(self) -> "Frozen":
        """Return ``forward`` as a plain function of NumPy arrays, for the least delay per block.

        The function takes symbols and returns blocks, both complex64 ``[n]`` or ``[blocks, n]``.
        It has a copy of the present weights, calls nothing of torch, and works in the calling
        thread. Several threads may call it at once.

        Raises:
            ValueError: If the layer has no kernel. The message says why.

        Example:
            >>> import numpy as np
            >>> import torch_afdm as ta
            >>> send = PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM()), steps=2)).frozen()
            >>> send(np.ones(64, np.complex64)).shape
            (64,)
        """
        if type(self).forward is not PerturbedAFDM.forward or _has_hooks(self):
            found: Frozen | str = "it has a forward of its own, or hooks"
        else:
            found = self._unfused() or self._modules["designer"].frozen()  # type: ignore[union-attr,operator]
        if isinstance(found, str):
            raise ValueError(f"this layer cannot be frozen, since {found}")
        return found

    def settings(self) -> dict[str, object]:
        return {"detach": True} if self.detach else {}

    def extra_repr(self) -> str:
        return as_arguments(PerturbedAFDM.settings(self))

    def _kind(self, theta: Tensor) -> type[Region]:
        """Return the kind of perturbation that the designer must give."""
        if self.side_information_bits:  # A receiver can be told of rotations alone.
            return Rotations
        problem = problem_of(self.designer)
        return kind_of(theta) if problem is None else type(problem.engine.region)

    def _modulate(self, x: Tensor, theta: Tensor) -> Tensor:
        return modulate(self.afdm or AFDM(x.shape[-1]), x, theta)

    def _can_fuse(self, x: Tensor) -> bool:
        """Tell whether the designer's kernel may modulate too, unseen by autograd and by hooks."""
        if torch.compiler.is_compiling() or check.is_transformed() or observer_of(self):
            return False
        if not isinstance(x, Tensor) or (x.requires_grad and torch.is_grad_enabled()):
            return False
        return self._unfused() is None

    def _unfused(self) -> str | None:
        """Return why the designer's kernel cannot stand for designer and modulator, if so."""
        designer, afdm = self._modules.get("designer"), self.afdm
        if not isinstance(designer, CompiledDesigner):
            return "only the solver and the unrolled predictors have a kernel"
        if not (isinstance(afdm, nn.Module) and is_ours(afdm)):
            return "its modulator is a user's own"
        if not are_alike(afdm, designer.engine.modulator):
            return "its modulator is not that of its designer"
        if type(self).design is not PerturbedAFDM.design:
            return f"{type(self).__name__} has a design of its own"
        if _has_hooks(designer) or _has_hooks(afdm):
            return "its designer or its modulator has hooks"
        return None


def _has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)
