"""A designer and the modulator as one layer."""

import torch
from torch import Tensor, nn

import torch_afdm.check as check
from torch_afdm.roles import Designer, declared, side_information_bits
from torch_afdm.waveform.afdm import AFDM, modulate
from torch_afdm.waveform.transmitter import is_tapped, tapped
from .backend import CompiledDesigner
from .calling import call_designer
from .problem import problem_of


class PerturbedAFDM(nn.Module):
    """Modulate symbols with the perturbation that a designer chooses for them.

    Real rotations give ``afdm(x, theta)``, and complex offsets give ``afdm(x + d)``.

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
        self, designer: Designer | None, afdm: AFDM | None = None, *, detach: bool = False
    ) -> None:
        super().__init__()
        if designer is not None and not isinstance(designer, nn.Module):
            raise TypeError(f"designer must be an nn.Module, but is {designer!r}")
        [own, *_] = *declared(designer, "problem.afdm"), *declared(designer, "afdm"), None
        if afdm and own and (own.n, own.c1, own.c2) != (afdm.n, afdm.c1, afdm.c2):
            raise ValueError(f"the designer was made for {own}, but the modulator is {afdm}")
        self.designer: Designer | None = designer
        self.afdm: AFDM | None = afdm or own
        if detach:  # Stored results describe a layer by its attributes, so it has this only if set.
            self.detach = True

    @property
    def side_information_bits(self) -> int:
        """What the receiver must be told per block; 0 unless the designer says otherwise."""
        return side_information_bits(self.designer)

    def forward(self, x: Tensor) -> Tensor:
        """Return time-domain blocks ``[..., n]``, without a prefix, for symbols ``[..., n]``."""
        if self._can_fuse(x) and (signal := self._modules["designer"].modulated(x)) is not None:  # type: ignore[union-attr,operator]
            return signal
        theta = tapped(self, x, self.design)
        return modulate(self.afdm or AFDM(x.shape[-1]), x, theta)

    def design(self, x: Tensor) -> Tensor:
        """Return the designer's rotations in radians or its offsets, ``[..., n]``; else zeros."""
        # A subclass's own forward may call this, but its own design may change what this returns.
        final = type(self).design is PerturbedAFDM.design
        return tapped(self, x, self._design) if final else self._design(x)

    def extra_repr(self) -> str:
        return "detach=True" * self.detach

    def _design(self, x: Tensor) -> Tensor:
        check.blocks("symbols", x, self.afdm.n if self.afdm else None)
        if self.designer is None:
            return torch.zeros_like(x.real)
        check.finite("symbols", x)
        theta = call_designer(self.designer, x, detach=self.detach)
        problem = problem_of(self.designer)  # Without one, the designer may give either kind.
        offsets = None if problem is None else problem.engine.offsets
        if self.side_information_bits:  # A receiver can be told of rotations alone.
            offsets = False
        check.perturbation("the designer's theta", theta, x.shape[-1], offsets)
        return theta

    def _can_fuse(self, x: Tensor) -> bool:
        """Tell whether the designer's kernel may modulate too, unseen by autograd and by hooks."""
        if torch.compiler.is_compiling() or check.is_transformed() or is_tapped(self):
            return False
        designer, afdm = self._modules.get("designer"), self._modules.get("afdm")
        if not (isinstance(designer, CompiledDesigner) and isinstance(x, Tensor)):
            return False
        own = designer.engine.afdm
        return (
            type(afdm) is AFDM
            and (afdm is own or (afdm.n, afdm.c1, afdm.c2) == (own.n, own.c1, own.c2))
            and type(self).design is PerturbedAFDM.design
            and not (x.requires_grad and torch.is_grad_enabled())
            and not (designer._forward_hooks or designer._forward_pre_hooks)
            and not (afdm._forward_hooks or afdm._forward_pre_hooks)
        )
