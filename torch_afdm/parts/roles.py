"""The roles on the sending side of a link. An object with the right methods plays one."""

from collections.abc import Iterator
from typing import Any, Protocol

from torch import Tensor, nn


class Modulator(Protocol):
    """A module that maps symbols unitarily to samples, and knows its prefix.

    It may declare ``is_cyclic = True`` if that prefix is a plain copy of the block's end, and
    the ``roll_off`` of a root-raised-cosine pulse.
    """

    n: int

    def __call__(self, x: Tensor, /) -> Tensor:
        """Return the samples ``[..., n]`` of symbols ``[..., n]``."""

    def demodulate(self, s: Tensor, /) -> Tensor:
        """Return the symbols ``[..., n]`` of samples ``[..., n]``."""

    def add_prefix(self, s: Tensor, length: int, /) -> Tensor:
        """Return blocks ``[..., length + n]`` with their prefix."""


class Designer(Protocol):
    """A module that chooses a perturbation for each block.

    It may declare the ``problem`` that it solves. If it declares ``side_information_bits`` per
    block, the receiver is told theta, which must then be rotations.
    """

    def __call__(self, x: Tensor, /) -> Tensor:
        """Return real rotations in radians, or complex offsets, ``[..., n]`` as the symbols."""


class Transmitter(Protocol):
    """A module whose output is sent. It is a modulator, or holds the one that undoes it.

    It may bring its own stage of the receiver, as ``restore_symbols(symbols, noise_var)``. That
    gets the equalizer's unbiased estimates of its demodulated blocks, complex ``[..., n]``, and
    the variance of their errors, linear, ``[..., n]``. It returns the same two for the symbols
    that it was given. Our receivers then count none of its own changes as noise.
    """

    def __call__(self, x: Tensor, /) -> Tensor:
        """Return blocks without a prefix, complex ``[..., n]``, for symbols ``[..., n]``."""


class Amplifier(Protocol):
    """A differentiable map of samples, with a gain near 1 for weak signals.

    It may declare ``memory``, the number of earlier samples that an output depends on, and
    ``latency``, ``least_oversampling`` and ``at_backoff`` as :class:`MemoryPolynomialPA` does.
    """

    def __call__(self, s: Tensor, /) -> Tensor:
        """Return the output for complex samples ``[..., samples]``, in the same shape."""


def is_wrapper(part: object) -> bool:
    """Tell whether a part is one of torch's containers: Sequential, a compiled module, DDP."""
    return isinstance(part, nn.Sequential) or type(part).__module__.startswith("torch.")


def is_ours(part: object) -> bool:
    """Tell whether a part is of one of this library's classes, and not of a user's subclass."""
    return type(part).__module__.startswith("torch_afdm.")


def modules_of(*parts: object) -> Iterator[nn.Module]:
    """Yield all modules within those parts that are modules, each part's outermost first."""
    for part in parts:
        if isinstance(part, nn.Module):
            yield from part.modules()


def declared(part: object, name: str) -> list[Any]:
    """Return the values of a role's optional attribute, which may lie inside wrappers."""
    first, _, rest = name.partition(".")
    if (value := getattr(part, first, None)) is not None:
        return declared(value, rest) if rest else [value]
    inside = part.children() if isinstance(part, nn.Module) and is_wrapper(part) else ()
    return [value for child in inside for value in declared(child, name)]


def first_declared(part: object, *names: str) -> Any:
    """Return the first value of the first of these attributes that a part declares, or None."""
    for name in names:
        if values := declared(part, name):
            return values[0]
    return None


def side_information_bits(part: object) -> int:
    """Return how many bits per block a designer or a transmitter must tell the receiver."""
    return sum(declared(part, "side_information_bits"))
