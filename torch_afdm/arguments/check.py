"""Argument checks for the public boundary. An error names what came and what was wanted."""

import cmath
import functools
import math
import re
import threading
from collections.abc import Callable, Collection, Sequence
from numbers import Integral, Real
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from .errors import SettingError, SettingTypeError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Thread(threading.local):
    def __init__(self) -> None:
        # Conditions on a device that are not read yet, each with its error. None reads at once.
        self.pending: list[tuple[Tensor, str]] | None = None


_THREAD = _Thread()


def is_transformed() -> bool:
    """Tell whether a ``torch.func`` transform such as ``vmap`` or ``grad`` is running."""
    return torch._C._are_functorch_transforms_active()


def holds_values(tensor: Tensor) -> bool:
    """Tell whether Python may branch on the values of ``tensor``."""
    if torch.compiler.is_compiling():
        return False
    return not (tensor.is_meta or is_transformed() or isinstance(tensor, FakeTensor))


def deferred(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Have a function wait for a GPU once, at its end, for all the values that it checks there."""

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        if torch.compiler.is_compiling() or _THREAD.pending is not None:
            return function(*arguments, **named)
        pending = _THREAD.pending = []
        try:
            result = function(*arguments, **named)
        finally:
            _THREAD.pending = None
        if pending:
            device = pending[0][0].device
            verdicts = torch.stack([holds.to(device) for holds, _ in pending]).tolist()
            if False in verdicts:
                raise SettingError(pending[verdicts.index(False)][1])
        return result

    return checked


def require(condition: Tensor, error: str) -> None:
    """Raise a ValueError unless all of a condition holds, wherever the values can be read."""
    if not holds_values(condition):
        return
    if _THREAD.pending is not None and not condition.is_cpu:
        _THREAD.pending.append((condition.all(), error))
    elif not condition.all():
        raise SettingError(error)


def integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Return ``value`` as an int in ``[low, high]``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise SettingTypeError(f"{_marked(name)} must be an integer, but is {value!r}")
    number(name, value, low, high)
    return int(value)


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return ``value`` as a finite float in ``[low, high]``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise SettingTypeError(f"{_marked(name)} must be a real number, but is {value!r}")
    found = float(value)
    if not (math.isfinite(found) and low <= found <= high):
        raise SettingError(f"{_marked(name)} must be {_interval(low, high)}, but is {value}")
    return found


def positive(name: str, value: object) -> float:
    """Return ``value`` as a finite float above zero."""
    if (found := number(name, value)) <= 0:
        raise SettingError(f"{_marked(name)} must be above 0, but is {value}")
    return found


def fraction(name: str, value: object) -> float:
    """Return ``value`` as a float above 0 and below 1."""
    if not 0 < (found := number(name, value)) < 1:
        raise SettingError(f"{_marked(name)} must lie strictly between 0 and 1, but is {value}")
    return found


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise SettingError(f"{_marked(name)} must be one of {', '.join(choices)}, but is {value!r}")
    return value


def constants(
    name: str, values: float | Sequence[float] | Tensor, low: float, high: float = math.inf
) -> Tensor:
    """Return a float64 copy of a number, sequence or tensor whose entries lie in a range."""
    try:
        given = torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError):
        raise SettingTypeError(
            f"{_marked(name)} must be a number or a tensor, but is {values!r}"
        ) from None
    if given.is_complex():
        raise SettingTypeError(f"{_marked(name)} must be real, but has dtype {given.dtype}")
    if given.requires_grad:
        raise SettingError(
            f"{_marked(name)} is a constant and gets no gradient: pass {name}.detach()"
        )
    # The limits are met in the precision given, in which pi itself may have been rounded up.
    valid = given.isfinite() & (given >= low) & (given <= high)
    if holds_values(given) and not valid.all():
        raise SettingError(
            f"{_marked(name)} must be {_interval(low, high)}, but has {given[~valid][0]:g}"
        )
    return torch.as_tensor(values, dtype=torch.float64).clamp(low, high)


def device(name: str | torch.device) -> torch.device:
    """Return a device on which this process can compute in double precision."""
    try:
        trial = torch.zeros(1, dtype=torch.float64, device=name)
        float(trial)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = re.split(r"\n|\. ", str(error))[0]
        raise SettingError(
            f"the device {name!r} cannot be used: {cause}", about=["device"]
        ) from None
    return trial.device


def amplifier(pa: object) -> None:
    """Require something that can play that role."""
    if not callable(pa):
        raise SettingTypeError(f"`pa` must be an amplifier such as RappPA(), but is {pa!r}")


def tensor(name: str, value: object) -> None:
    """Require a tensor."""
    if not isinstance(value, Tensor):
        hint = ": convert it with torch.from_numpy(...)" if isinstance(value, np.ndarray) else ""
        kind = type(value).__name__
        raise SettingTypeError(
            f"{_marked(name)} must be a torch.Tensor, but is of type {kind}{hint}"
        )


def complex_tensor(name: str, value: Tensor) -> None:
    """Require a complex64 or complex128 tensor."""
    tensor(name, value)
    if value.dtype not in (torch.complex64, torch.complex128):
        raise SettingTypeError(
            f"{_marked(name)} must be complex64 or complex128, but has dtype {value.dtype}"
        )


def blocks(name: str, value: Tensor, n: int | None = None) -> None:
    """Require a complex tensor ``[..., n]``; any length above zero will do if ``n`` is None."""
    complex_tensor(name, value)
    _check_length(name, value, n)


def phases(name: str, theta: Tensor, n: int) -> None:
    """Require a finite real tensor ``[..., n]``."""
    tensor(name, theta)
    if not theta.is_floating_point():
        hint = ". Offsets need Problem(max_offset=...), and are sent as afdm(x + d)"
        raise SettingTypeError(
            f"{_marked(name)} must be real floating point, but has dtype {theta.dtype}"
            + (hint if theta.is_complex() else "")
        )
    _check_length(name, theta, n)
    finite(name, theta)


def finite(name: str, tensor: Tensor) -> None:
    """Refuse NaN and infinity, wherever the values can be read."""
    if not holds_values(tensor):
        return
    if not tensor.is_cpu and _THREAD.pending is not None:
        require(tensor.isfinite(), f"{_marked(name)} has a NaN or infinite value")
    # A sum is far cheaper than a mask, and is finite unless an entry is not, or it overflows.
    elif not cmath.isfinite(tensor.detach().sum().item()):
        faults = (~tensor.isfinite()).nonzero()
        if len(faults):
            raise SettingError(
                f"{_marked(name)} has a NaN or infinite value at index {faults[0].tolist()}"
            )


def common_shape(name: str, shape: Sequence[int], other: str, its: Sequence[int]) -> torch.Size:
    """Return the shape that two named shapes broadcast to."""
    if tuple(shape) == tuple(its) or not shape:  # This is the usual case, and torch is slow at it.
        return torch.Size(its)
    if any(a != b and a != 1 and b != 1 for a, b in _aligned(shape, its)):
        raise SettingError(
            f"{_marked(name)} has shape {list(shape)}, which does not broadcast with "
            f"{other}, {list(its)}"
        )
    return torch.broadcast_shapes(shape, its)


def fits(name: str, shape: Sequence[int], other: str, its: Sequence[int]) -> None:
    """Require that ``shape`` broadcasts to ``its`` without enlarging it."""
    if len(shape) > len(its) or any(a != 1 and a != b for a, b in _aligned(shape, its)):
        raise SettingError(
            f"{_marked(name)} has shape {list(shape)}, which does not broadcast to "
            f"{other}, {list(its)}"
        )


def _aligned(shape: Sequence[int], other: Sequence[int]) -> list[tuple[int, int]]:
    """Pair the axes that broadcasting would. Torch 2.9 cannot compile an uneven zip."""
    return [(shape[-k], other[-k]) for k in range(1, min(len(shape), len(other)) + 1)]


def _check_length(name: str, tensor: Tensor, n: int | None) -> None:
    shape = tensor.shape
    size = tensor.shape[-1] if tensor.ndim else 0
    if not shape or (n is None and size == 0):
        raise SettingError(f"{_marked(name)} must have shape [..., n], but has shape {list(shape)}")
    if n is not None and size != n:
        raise SettingError(
            f"{_marked(name)} has {size} entries on its last axis, but this AFDM has n={n}"
        )


def _interval(low: float, high: float) -> str:
    if math.isinf(high):
        return "finite" if math.isinf(low) else f"finite and at least {low:g}"
    return f"between {low:g} and {high:g}"


def _marked(name: str) -> str:
    """Mark a setting's name. A phrase such as "each delay" is none."""
    return f"`{name}`" if name.replace(".", "_").isidentifier() else name
