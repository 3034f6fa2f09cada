"""Several values for a flag that takes one number, which make a study."""

import functools
import re
from collections.abc import Callable, Collection, Sequence

from torch_afdm.arguments.angles import parse_angle
from torch_afdm.arguments.errors import SettingError
from .numbers import entries, fraction, numbers

STUDY_HELP = (
    "A list or a range for a flag that takes one number, as in --max-offset 0.1:0.1:0.3, makes a "
    "study of it; two such flags make a grid."
)
# How these flags write their numbers. The others take plain ones.
_NOTATIONS: dict[str, Callable[[str], float]] = {
    "theta_safe": functools.partial(parse_angle, "theta_safe"),
    "code_rate": fraction,
}


def joined(words: Sequence[str], flags: Collection[str]) -> list[str]:
    """Return a command line in which each of these flags has all its values in one word."""
    line, flag = list[str](), ""
    for word in words:
        if re.match(r"-(?!\.?\d)", word):
            flag = word
        elif flag in flags and line[-1] != flag:
            word = f"{line.pop()},{word}"
        line.append(word)
    return line


def values_of(name: str, kind: object, given: object) -> list[float | str] | None:
    """Return the values in a flag's list or range, or None if it has a single one.

    A share of the safe angle stays text, since only the constellation tells what it is.
    """
    if not isinstance(given, str):
        return None
    if not (re.search(r"[][,:]", given) or (name not in _NOTATIONS and len(given.split()) > 1)):
        if name not in _NOTATIONS:
            raise _no_number(name, kind, given)
        return None
    values = [value for word in entries([given]) for value in _values(name, kind, word)]
    if not values:
        raise _no_number(name, kind, given)
    return list(dict.fromkeys(values))


def _values(name: str, kind: object, word: str) -> Sequence[float | str]:
    if name == "theta_safe" and "safe" in word.lower() and ":" not in word:
        return [word]
    read = _NOTATIONS.get(name, float)
    try:
        # A range's values are rounded, but a single one is what its own run would get.
        values = numbers(name, [word], read) if ":" in word else [read(word)]
    except SettingError:
        raise
    except (ValueError, ArithmeticError):
        raise _no_number(name, kind, word) from None
    if kind is not int:
        return values
    if any(value % 1 for value in values):
        raise _no_number(name, kind, word)
    return [int(word)] if word.isdecimal() else [int(value) for value in values]


def _no_number(name: str, kind: object, text: str) -> SettingError:
    wanted = "an integer" if kind is int else "a number"
    return SettingError(f"`{name}` must be {wanted}, but is {text!r}")
