"""Calling a designer, which may need autograd for its own work."""

import re
from collections.abc import Callable

import torch
from torch import Tensor

# What torch says when something is differentiated while gradients are off.
_NEEDS_AUTOGRAD = re.compile(r"require grad|[Ii]nference ?(tensor|[Mm]ode)")


def call_designer(designer: Callable[..., Tensor], *inputs: Tensor, detach: bool = False) -> Tensor:
    """Return ``designer(*inputs)`` in any grad mode, even if it calls ``torch.autograd.grad``.

    It is first tried as it is, since with gradients on, none of our predictors inside it would run
    compiled. If the caller has them off, or with ``detach``, the result is a constant.
    """
    if detach:
        with torch.no_grad():
            theta = call_designer(designer, *inputs)
        # Forward mode ignores no_grad. What is no tensor is left for the caller's check to name.
        return theta.detach() if isinstance(theta, Tensor) else theta
    if torch.is_grad_enabled():
        return designer(*inputs)
    try:
        return designer(*inputs)
    except RuntimeError as error:
        if not _NEEDS_AUTOGRAD.search(str(error)):
            raise
    with torch.inference_mode(False), torch.enable_grad():
        return designer(*(tensor.detach().clone() for tensor in inputs)).detach()
