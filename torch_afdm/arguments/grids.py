"""The values of a study's settings. Commands check them before they load torch."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from numbers import Integral, Real
from typing import TypeVar

from .errors import SettingError, SettingTypeError

MAX_RUNS = 1000
Value = TypeVar("Value")


def grid_of(lists: Mapping[str, Iterable[float]]) -> list[dict[str, float]]:
    """Return each combination of these values once, in rising order."""
    if not lists:
        raise SettingError("a study needs a setting to vary, such as max_offset=[0.1, 0.2]")
    return combinations({name: _numbers(name, values) for name, values in lists.items()})


def combinations(lists: Mapping[str, Sequence[Value]]) -> list[dict[str, Value]]:
    """Return each combination of these values, unless there are too many to measure."""
    _check_count(lists)
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def number_of(name: str, value: object) -> float:
    """Return one value as a plain number. An integer stays one."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise SettingTypeError(f"a study's `{name}` must have numbers, but has {value!r}")
    if not math.isfinite(value):
        raise SettingError(f"a study's `{name}` must have finite numbers, but has {value}")
    return int(value) if isinstance(value, Integral) else float(value)


def key_of(values: Mapping[str, float]) -> str:
    """Return the text by which a run is known. It ignores rounding, as that of 0.1 + 0.2."""
    return ",".join(f"{name}={_text(values[name])}" for name in sorted(values))


def _check_count(lists: Mapping[str, Sized]) -> None:
    if (count := math.prod(map(len, lists.values()))) > MAX_RUNS:
        sizes = " times ".join(f"{len(one):,} of `{name}`" for name, one in lists.items())
        raise SettingError(
            f"the study has too many values: {sizes} make {count:,} runs, and the limit is "
            f"{MAX_RUNS:,}"
        )


def _text(value: float) -> str:
    rounded = value if isinstance(value, int) else float(f"{value:.11g}")
    return repr(rounded + 0).removesuffix(".0")


def _numbers(name: str, values: Iterable[float]) -> list[float]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise SettingTypeError(
            f"a study's `{name}` must be a list of numbers, but is {values!r}: bind a fixed "
            "argument with functools.partial"
        )
    # An iterator may be endless.
    some = values if isinstance(values, Sized) else list(itertools.islice(values, MAX_RUNS + 1))
    _check_count({name: some})
    plain = some.tolist() if hasattr(some, "tolist") else some
    numbers = {_text(number): number for number in (number_of(name, value) for value in plain)}
    if not numbers:
        raise SettingError(f"a study's `{name}` is empty")
    return sorted(numbers.values())
