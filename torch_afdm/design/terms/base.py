"""What a term of the objective is."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor


class Origin(NamedTuple):
    """What a term may know of a block before its perturbation."""

    signal: Tensor  # [..., n], at unit mean power
    rms: Tensor  # [..., 1], the amplitude that the block really has


class TermKernel(NamedTuple):
    """A term's compiled form: ``module.prepare(shape, oversampling, *settings)`` sets it up."""

    module: str
    oversampling: int
    settings: tuple
    changeable: bool = False  # whether the term must be asked again at each call
    warning: str | None = None  # shown when the kernel raises its alert
    backward: str | None = None  # the module of its move's backward pass


class Term:
    """One term of the objective, for ``Problem(extra_terms=...)``.

    A subclass needs only :meth:`value`; autograd then gives the gradient. The problem divides it
    by its value at theta = 0. A term that overrides :meth:`value_and_gradient`, and reads nothing
    of ``origin``, may set ``closed_form``: that gradient then serves as the problem's backward
    pass too. A predictor steers the terms whose ``name`` it was trained with.

    A term may also offer a :meth:`move`, which a predictor takes in place of the gradient.
    ``controls`` then names the positive numbers that shape it, each with its untrained value. If
    ``looks_ahead`` is set, the predictor asks for the move where the other terms lead the block.

    Example:
        >>> import torch_afdm as ta
        >>> class Onset(Term):
        ...     def value(self, s, origin):
        ...         return (s[..., :8] * s[..., :8].conj()).real.mean(-1)
        >>> ta.Problem(ta.AFDM(), extra_terms=[(0.2, Onset())]).extra_terms
        ((0.2, Onset()),)
    """

    name = "term"
    closed_form = False
    controls: ClassVar[Mapping[str, float]] = {}
    looks_ahead = False
    # Without it, blocks that reserved subcarriers add energy to come on their origin's scale.
    needs_unit_power = True

    def __init_subclass__(cls) -> None:
        own = vars(cls).keys()
        if cls.name == "term":
            cls.name = cls.__name__.lower()
        # A parent's gradient, its move and its kernel are those of the parent's formulas.
        if "kernel" not in own and any(callable(vars(cls)[k]) for k in own if k[:2] != "__"):
            cls.kernel = Term.kernel  # type: ignore[method-assign]
        if own & {"value", "value_and_gradient"} and "move" not in own:
            cls.move, cls.looks_ahead = Term.move, False  # type: ignore[method-assign]
        if "value" in own and "value_and_gradient" not in own:
            cls.value_and_gradient, cls.closed_form = Term.value_and_gradient, False  # type: ignore[method-assign]

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        """Return the term, non-negative ``[...]``, for blocks ``[..., n]`` of unit mean power.

        ``origin.signal`` is the same blocks unperturbed, and ``origin.rms`` their true amplitude.
        In a train's problem the blocks are ``[..., blocks, n]``, and each still gets a value.
        """
        raise NotImplementedError

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the term ``[...]``, and ``scale`` times its gradient ``[..., n]``.

        Args:
            s: Blocks of unit mean power, ``[..., n]``.
            origin: The same blocks, unperturbed.
            scale: ``[..., 1]``.
            sharpness: ``[..., 1]``, to replace that of any soft maximum in the term.
        """
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            value, pull_back = torch.func.vjp(lambda s: self.value(s, origin), s)[:2]
            return value, pull_back(scale.squeeze(-1))[0]
        # Autograd can neither run in inference mode nor use the tensors made there.
        with torch.inference_mode(False), torch.no_grad():
            origin = Origin(*(part.clone() for part in origin))
            return self.value_and_gradient(s.clone(), origin, scale.clone(), sharpness)

    def move(
        self,
        s: Tensor,
        origin: Origin,
        scale: Tensor,
        sharpness: Tensor | None,
        controls: Mapping[str, Tensor],
    ) -> Tensor:
        """Return what a long step subtracts in place of ``scale`` times the gradient, ``[..., n]``.

        Each of the ``controls`` is ``[..., 1]``. Where they are all zero, the move should be the
        gradient, so that many small steps still end at the optimum. The other arguments are those
        of :meth:`value_and_gradient`.
        """
        return self.value_and_gradient(s, origin, scale, sharpness)[1]

    def kernel(self) -> TermKernel | None:
        """Return the compiled form of this term, or None to have its problem run in torch."""
        return None

    @property
    def offers_move(self) -> bool:
        """Whether :meth:`move` is more than the gradient."""
        return type(self).move is not Term.move

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
