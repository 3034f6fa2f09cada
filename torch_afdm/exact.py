"""The settings of modules: constants that survive casts, and are read by name."""

from collections.abc import Callable, Mapping
from typing import Any, Self

from torch import Tensor, nn


class ExactModule(nn.Module):
    """A module whose plain tensor attributes follow it to a device, but never to a dtype.

    Buffers would not do: ``.float()`` rounds them for good, ``.to(torch.float32)`` drops their
    imaginary part, and DDP overwrites them with those of the first process.

    A subclass names as ``read_only`` the attributes that others derive from.
    """

    _read_only: tuple[str, ...] = ()

    def __init_subclass__(cls, read_only: str = "", **others: object) -> None:
        super().__init_subclass__(**others)
        cls._read_only += tuple(read_only.split())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                vars(self)[name] = value.to(fn(value.real.new_empty(0)).device)
        return super()._apply(fn, recurse)

    def __setattr__(self, name: str, value: Tensor | nn.Module) -> None:
        if name in self._read_only and hasattr(self, name):
            raise AttributeError(f"{name} is read-only: make a new {type(self).__name__}")
        super().__setattr__(name, value)


def settings_of(owner: object, names: str) -> dict[str, Any]:
    """Return the attributes that are named, with spaces between them."""
    return {name: getattr(owner, name) for name in names.split()}


def as_arguments(settings: Mapping[str, object]) -> str:
    """Return settings as a module's ``extra_repr`` shows them."""
    return ", ".join(f"{name}={value}" for name, value in settings.items())
