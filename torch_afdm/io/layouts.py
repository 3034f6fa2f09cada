"""The second step of reading, second part: where I, Q and the blocks lie in an array."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from .arrays import Found, Shape

LAYOUTS = {"rows": "one per row", "columns": "one per column", "stream": "as one stream"}
IQ = {
    "pairs": "I and Q on the last axis",
    "planes": "I and Q as two planes",
    "interleaved": "I and Q interleaved",
    "none": "real symbols",
}


class Reading(NamedTuple):
    """A way to take an array for blocks."""

    iq: str
    layout: str


def parts(array: NDArray, iq: str, n: int) -> list[NDArray]:
    """Return views of I and Q, or of the whole for ``"none"``; none if the shape cannot be so."""
    if iq == "none":
        return [array]
    if iq == "pairs":
        return [array[..., 0], array[..., 1]] if array.ndim > 1 and array.shape[-1] == 2 else []
    if iq == "planes" and 2 in array.shape[:-1]:
        place = max(axis for axis, size in enumerate(array.shape[:-1]) if size == 2)
        return list(np.moveaxis(array, place, 0))
    # Both parts share an axis: that of a vector, or one that is twice as long as a block.
    length = array.size if array.size in array.shape else 2 * n
    axes = [axis for axis, size in enumerate(array.shape) if size == length and size % 2 == 0]
    if not axes:
        return []
    shared = np.moveaxis(array, axes[-1], 0)
    halves = np.split(shared, 2) if iq == "planes" else (shared[0::2], shared[1::2])
    return [np.moveaxis(half, 0, axes[-1]) for half in halves]


def readings(found: Found, n: int) -> list[Reading]:
    """Return each way in which an array holds whole blocks."""
    hollow = np.broadcast_to(0, found.shape)
    return [
        Reading(iq, layout)
        for iq in (["none"] if found.is_complex else IQ)
        for part in parts(hollow, iq, n)[:1]
        for layout in _layouts(part.shape, n)
    ]


def settle(
    source: str, found: Found, n: int, wish: tuple[str | None, str | None], rows_rule: bool
) -> Reading:
    """Return the one reading, or say which flag would choose it.

    ``wish`` is the user's ``--iq`` and ``--layout``. With ``rows_rule``, the file's convention is
    that blocks lie along the last axis.
    """
    (iq, layout), possible = wish, readings(found, n)
    start = f"{source} has shape {list(found.shape)}"
    if found.is_complex and iq not in (None, "none"):
        raise SettingError(f"{source} is complex already: leave out `--iq`")
    allowed = [r for r in possible if iq in (None, r.iq) and layout in (None, r.layout)]
    if not allowed:
        how = LAYOUTS[layout] if layout else "as rows, as columns or as one stream"
        advice = "leave out `--layout` and `--iq`" if possible else _misfit(found, n)
        raise SettingError(f"{start}, which does not hold blocks of n={n} {how}: {advice}")
    iq = iq or _choose_iq(start, found, n, allowed)
    fitting = [reading.layout for reading in allowed if reading.iq == iq]
    # A lone block reads the same in each layout.
    lone = found.size == n * (1 if iq == "none" else 2)
    if len(fitting) > 1 and not lone and not (rows_rule and fitting[0] == "rows"):
        raise SettingError(
            f"{start}, so its blocks could lie {' or '.join(LAYOUTS[name] for name in fitting)}: "
            f"give {' or '.join(f'`--layout` {name}' for name in fitting)}"
        )
    return Reading(iq, fitting[0])


def _choose_iq(start: str, found: Found, n: int, allowed: list[Reading]) -> str:
    kinds = list(dict.fromkeys(reading.iq for reading in allowed))
    if found.shape == (n, 2) and {"pairs", "none"} <= set(kinds):
        raise SettingError(
            f"{start}, so it could be two real blocks, or I and Q: "
            "give `--layout` columns or `--layout` stream"
        )
    if "pairs" in kinds and "none" not in kinds:
        return "pairs"
    if kinds == ["none"] or (kinds == ["planes"] and found.shape[0] == 2) or not found.size:
        return kinds[-1]
    # Halves of one long vector are too rare to suggest.
    vector = found.size in found.shape
    flags = [f"`--iq` {kind} ({IQ[kind]})" for kind in kinds if not (vector and kind == "planes")]
    question = f"{start} and is real, so it could hold I and Q: give {' or '.join(flags)}"
    if "none" not in kinds:
        raise SettingError(f"{question}; real symbols would need another block length")
    if len(found.shape) > 2 or not _are_real_symbols(found.load()):
        raise SettingError(question)
    warn(f"{question}. It was read as real symbols")
    return "none"


def _are_real_symbols(array: NDArray) -> bool:
    """Tell whether values have unit power or are small whole numbers, as BPSK and PAM do."""
    values = np.array(array.flat[:65536], float)
    used = values[values != 0]
    small = not (used % 1).any() and abs(used).max(initial=0) < 32
    return small or abs(math.log(np.mean(used**2))) < 0.3


def _layouts(shape: Shape, n: int) -> list[str]:
    size = math.prod(shape)
    fits = {
        "rows": shape[-1:] == (n,),
        "columns": len(shape) > 1 and shape[0] == n,
        "stream": size in shape and size % n == 0 and (size > 0 or len(shape) == 1),
    }
    return [layout for layout in LAYOUTS if fits[layout]]


def _misfit(found: Found, n: int) -> str:
    shape = found.shape
    count = shape[0] if shape[1:] == (2,) and not found.is_complex else found.size
    if count in shape:
        return (
            f"{count % n} symbols are left over. Is it cut short, or is the block length another?"
        )
    if n in shape:
        return "move the blocks' axis to the first or the last place"
    if n + 1 in shape:
        return "is one row or column an index without a name? If not, the block length is another"
    return "set `--n` to the block length"
