"""The second step of reading, first part: which of a file's arrays is meant."""

from collections.abc import Callable, Sequence
from pathlib import Path

from torch_afdm.arguments.warning import warn
from .arrays import Found, are_labels, is_axis
from .names import joined, role

_LISTED = 12


def named(path: Path, found: Sequence[Found], variable: str) -> Found:
    """Return the array of a name. Two names with a comma between them are I and Q."""
    by_name = {array.name: array for array in found if array.name}
    if not by_name:
        raise ValueError(f"{path} has no variables to choose from: leave out the name {variable}")
    if variable in by_name:
        if not by_name[variable].offered and role(variable):
            warn(f"{variable} in {path} looks like one part of a pair")
        return by_name[variable]
    parts = [by_name.get(name.strip()) for name in variable.split(",")]
    if len(parts) != 2 or parts[0] is None or parts[1] is None:
        raise ValueError(f"{path} has no numeric variable {variable!r}; it has {listing(found)}")
    if parts[0].shape != parts[1].shape or parts[0].is_complex or parts[1].is_complex:
        raise ValueError(
            f"I and Q must be real and of one shape, but {path} has {parts[0]} and {parts[1]}"
        )
    return joined(parts[0], parts[1])


def likely(
    path: Path, found: Sequence[Found], fits: Callable[[Found], bool], least: int
) -> list[Found]:
    """Return the arrays that could be meant. If none ``fits``, it is those that come nearest.

    Arrays of one name are readings of the same data, the likelier first. A complex array with
    ``least`` values is never passed over for a real one.
    """
    offered = [array for array in found if array.offered]
    if not offered:
        raise ValueError(f"{path} holds no numeric array; text, tables and objects are not read")
    if len({array.name for array in offered}) == 1:
        return [next(filter(fits, offered), offered[0])]
    offered = [array for array in offered if array.size > 1] or offered
    complexes = [array for array in offered if array.is_complex]
    if suited := [a for a in complexes if fits(a)] or [a for a in complexes if a.size >= least]:
        return suited
    reals = [array for array in offered if not array.is_complex]
    data = [a for a in reals if fits(a) and not is_axis(a.load()) and not are_labels(a.load())]
    if data or complexes:
        return data or complexes
    return [a for a in reals if not is_axis(a.load())] or reals


def listing(found: Sequence[Found]) -> str:
    """Return the names and shapes."""
    shown = [str(array) for array in found if array.name]
    rest = f" and {len(shown) - _LISTED} more" if len(shown) > _LISTED else ""
    return ", ".join(shown[:_LISTED]) + rest
