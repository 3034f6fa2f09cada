"""Lists and ranges of numbers, as people type them."""

import functools
import re
from collections.abc import Callable
from fractions import Fraction

from torch_afdm.arguments.errors import SettingError

MAX_NUMBERS = 65_536
# It keeps a word as typed, for numbers. Given str, the parser would read YAML. Given a function of
# ours, it would ask each parent package for that name, and so load torch.
verbatim = functools.partial(str)


def numbers(name: str, words: list[str], read: Callable[[str], float] = float) -> list[float]:
    """Return the numbers in lists with commas, and in ranges as start:stop or start:step:stop."""
    values: list[float] = []
    for word in entries(words):
        try:
            parts = [read(part) for part in word.split(":")]
            start, step, stop = parts if len(parts) > 2 else (parts[0], 1, parts[-1])
            count = int((stop - start) / step + 1 + 1e-9)
        except (ValueError, ZeroDivisionError, OverflowError):
            count = 0
        if count < 1:
            raise SettingError(
                f"`{name}` must be numbers, or a range such as 0:5:20, but has {word!r}"
            )
        if len(values) + count > MAX_NUMBERS:
            raise SettingError(
                f"`{name}` has too many points: {word} makes {count:,}, and the limit is "
                f"{MAX_NUMBERS:,}. A range is start:step:stop"
            )
        values += [round(start + k * step, 12) for k in range(count)]
    return values


def entries(words: list[str]) -> list[str]:
    """Return the numbers and the ranges in some words, as text."""
    return re.findall(r"[^][,\s]+", " ".join(map(str, words)))


def fraction(text: str | float) -> float:
    """Return a number that may be written as ``3/4``."""
    return float(Fraction(text))


def samples(name: str, words: list[str]) -> list[float]:
    """Return :func:`numbers`, with the whole ones as integers."""
    return [value if value % 1 else int(value) for value in numbers(name, words)]
