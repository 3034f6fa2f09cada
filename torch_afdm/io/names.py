"""What the name of a column or a variable says, and the complex arrays that two of them make."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .arrays import Found

# Words for the two parts, in the order in which a pair is believed.
_CARTESIAN = [
    ("real", "imag"),
    ("real", "imaginary"),
    ("re", "im"),
    ("inphase", "quadrature"),
    ("inphase", "quad"),
    ("i", "q"),
]
_MAGNITUDE = "mag magnitude abs amp ampl amplitude modulus radius rho r"
_PHASE = "phase pha ph angle ang arg argument phi theta deg rad"
_ROLES = {
    "I": {first for first, _ in _CARTESIAN},
    "Q": {second for _, second in _CARTESIAN},
    "magnitude": set(_MAGNITUDE.split()),
    "phase": set(_PHASE.split()),
}
_DEGREES, _RADIANS = {"deg", "degree", "degrees"}, {"rad", "radian", "radians"}
_BESIDE = re.compile(
    r"index|idx|ind|id|no|nr|num|number|row|unnamed|k|n|m|sc|subcarrier|carrier|bin|tone|block|"
    r"frame|slot|sample|t|time|timestamp|date|f|freq|frequency|remarks?|notes?|comments?|label"
)


def words(name: str) -> list[str]:
    """Split a name at its punctuation, digits and capitals."""
    name = re.sub(r"(?i)in[-_ ]?phase", " inphase ", name.replace("°", " deg").replace("dB", " db"))
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)]


def role(name: str) -> str | None:
    """Return which part of a complex number a name stands for, if any."""
    return next((part for part, known in _ROLES.items() if known & set(words(name))), None)


def is_beside_data(name: str) -> bool:
    """Tell whether a name is that of an index, a time or a remark."""
    return not name or any(_BESIDE.fullmatch(word) for word in words(name))


def is_series(names: Sequence[str]) -> bool:
    """Tell whether several names differ only in their numbers."""
    return len(names) > 1 and len({re.sub(r"-?\d+", "#", name) for name in names}) == 1


def with_pairs(found: Sequence[Found]) -> list[Found]:
    """Join the real arrays that are I and Q, or else magnitude and phase, by their names."""
    real = [array for array in found if not array.is_complex and array.offered]
    pairs = _twins(real) or _only_pair(real, "I", "Q") or _only_pair(real, "magnitude", "phase")
    parts = {array.name for pair in pairs for array in pair}
    rest = (replace(array, offered=False) if array.name in parts else array for array in found)
    return [*(joined(*pair) for pair in pairs), *rest]


def joined(first: Found, second: Found) -> Found:
    """Return the complex array that two real ones of one shape make."""
    name = f"{first.name},{second.name}"
    if (role(first.name), role(second.name)) != ("magnitude", "phase"):
        note = "as I and Q"
        return Found(name, first.shape, True, lambda: _complex(first.load(), second.load()), note)
    size, angle = first.load().astype(float), second.load().astype(float)
    unit = set(words(second.name))
    wide = bool(abs(angle).max(initial=0) > 2.001 * math.pi)
    in_db = bool({"db", "dbm", "dbfs"} & set(words(first.name)))
    degrees = bool(unit & _DEGREES) or (wide and not unit & _RADIANS)
    radians = np.radians(angle) if degrees else angle
    values = (10 ** (size / 20) if in_db else size) * np.exp(1j * radians)
    magnitude = "magnitude in dB" if in_db else "magnitude"
    note = f"as {magnitude} and phase in {'degrees' if degrees else 'radians'}"
    if not unit & (_DEGREES | _RADIANS):
        note += ", by its range"
    return Found.of(name, values, note)


def _complex(real: NDArray, imag: NDArray) -> NDArray:
    values = real.astype(complex)
    values.imag = imag
    return values


def _twins(real: Sequence[Found]) -> list[tuple[Found, Found]]:
    """Return the pairs whose names differ only in a word for I and one for Q, such as xre, xim."""
    by_name = {array.name.lower(): array for array in real}
    pairs = []
    for first, second in _CARTESIAN:
        for name, array in by_name.items():
            for place in re.finditer(first, name):
                twin = by_name.get(name[: place.start()] + second + name[place.end() :])
                if twin and twin.shape == array.shape:
                    pairs.append((array, twin))
    return sorted(pairs, key=lambda pair: real.index(pair[0]))


def _only_pair(real: Sequence[Found], *roles: str) -> list[tuple[Found, Found]]:
    first, second = ([a for a in real if role(a.name) == part and a.size > 1] for part in roles)
    return [(a, b) for a in first for b in second if a.shape == b.shape]
