"""The base classes of the library's own modules."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from torch import Tensor, nn


class Part(nn.Module):
    """A module that states its settings. They identify it in stored work."""

    def settings(self) -> dict[str, object]:
        """Return the plain values that set what this module does, beside its children and weights.

        Stored results hold a digest of them, in this order. So a setting that is added later is
        stated only where it differs from its default. A user's subclass may use this name for
        something else, so a part calls the method through its own class.
        """
        return {}


class ExactModule(Part):
    """A part whose plain tensor attributes follow it to a device, but never to a dtype.

    Buffers would not do: ``.float()`` rounds them for good, ``.to(torch.float32)`` drops their
    imaginary part, and DDP overwrites them with those of the first process.

    A subclass names as ``read_only`` the attributes that others derive from.
    """

    _read_only: tuple[str, ...] = ()

    def __init_subclass__(cls, read_only: Sequence[str] = (), **others: object) -> None:
        super().__init_subclass__(**others)
        cls._read_only += tuple(read_only)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                vars(self)[name] = value.to(fn(value.real.new_empty(0)).device)
        return super()._apply(fn, recurse)

    def __setattr__(self, name: str, value: Tensor | nn.Module) -> None:
        if name in self._read_only and (name in vars(self) or name in self._modules):
            raise AttributeError(f"{name} is read-only: make a new {type(self).__name__}")
        super().__setattr__(name, value)


def settings_of(owner: object, *names: str) -> dict[str, Any]:
    """Return the attributes that are named."""
    return {name: getattr(owner, name) for name in names}


def as_arguments(settings: Mapping[str, object]) -> str:
    """Return settings as a module's ``extra_repr`` shows them."""
    return ", ".join(f"{name}={value}" for name, value in settings.items())
