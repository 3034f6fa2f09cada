"""Keeping a gradient from growing on its way back through many steps."""

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx


class GradientLimiter:
    """Passes tensors ``[..., n]`` on as they are, and limits their gradients block by block.

    The gradient of the last tensor that passes is the yardstick. That of any earlier one keeps its
    direction, but is scaled down wherever its norm exceeds ``factor`` times the yardstick's.
    An instance serves one forward pass. One that is not ``active`` does nothing.
    """

    def __init__(self, active: bool) -> None:
        self.active = active and torch.is_grad_enabled()
        self._carrier: Tensor | None = None

    def __call__(self, value: Tensor, factor: Tensor | None = None) -> Tensor:
        """Return ``value``. The ``factor`` is ``[..., 1]``, and 1 by default."""
        if not self.active:
            return value
        ones = torch.ones_like(value.detach().real[..., :1])
        carrier = 0 * ones if self._carrier is None else self._carrier
        limited = _Limited if torch.compiler.is_compiling() else _LimitedWithTangents
        value, self._carrier = limited.apply(value, carrier, ones if factor is None else factor)
        return value


class _Limited(torch.autograd.Function):
    """The yardstick travels back as the carrier's gradient. Unlike a hook, that can be traced."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, carrier: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        return value.clone(), carrier.clone()

    @staticmethod
    def setup_context(ctx: FunctionCtx, inputs: tuple, output: tuple) -> None:
        ctx.save_for_backward(inputs[2])
        ctx.save_for_forward(inputs[2])

    @staticmethod
    def backward(ctx: FunctionCtx, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        (gradient, yardstick), [factor] = grads, ctx.saved_tensors  # type: ignore[attr-defined]
        norm = torch.linalg.vector_norm(gradient.detach(), dim=-1, keepdim=True)
        yardstick = torch.where(yardstick > 0, yardstick, norm)  # The last tensor gets none.
        limit = factor * yardstick
        return gradient * torch.where(norm > limit, limit / norm, 1.0), yardstick, None


class _LimitedWithTangents(_Limited):
    """Forward mode stays exact. ``torch.compile`` refuses a function that defines it."""

    @staticmethod
    def jvp(ctx: FunctionCtx, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        return tangents[0], tangents[1]
