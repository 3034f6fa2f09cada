"""Files without a header: I and Q in turn, little-endian. Only the ending tells their type."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torch_afdm.arguments.warning import warn
from .arrays import Found

RAW = {
    ".cf32": "<f4",
    ".fc32": "<f4",
    ".cfile": "<f4",
    ".cf64": "<f8",
    ".cs16": "<i2",
    ".ci16": "<i2",
    ".cs8": "i1",
}
# What a file may really hold, and what to do then.
_SUSPECTS = {
    "<f4": "single precision: name it .cf32",
    "<f8": "double precision: name it .cf64",
    ">f4": "big-endian single precision: swap its bytes, or describe it in SigMF as cf32_be",
    ">f8": "big-endian double precision: swap its bytes, or describe it in SigMF as cf64_be",
}
_SAMPLED = 2**16  # bytes


def find_in_raw(path: Path) -> Found:
    """Return the samples, after a look at whether they are of the type that the ending says."""
    part = np.dtype(RAW[path.suffix.lower()])
    if (size := path.stat().st_size) % (2 * part.itemsize) or not size:
        raise ValueError(
            f"{path} is truncated, or of another type: its {size} bytes are no whole number of "
            "I and Q pairs"
        )
    with path.open("rb") as file:
        _check_type(path, file.read(_SAMPLED), part)

    def load() -> NDArray:
        parts = np.memmap(path, part, "r")
        return parts.view(f"<c{2 * part.itemsize}") if part.kind == "f" else parts.reshape(-1, 2)

    scale = 1.0 if part.kind == "f" else 2.0 ** (1 - 8 * part.itemsize)
    note = "scaled to \u00b11" if scale < 1 else ""
    return Found("", load().shape, part.kind == "f", load, note, scale=scale)


def _check_type(path: Path, start: bytes, part: np.dtype) -> None:
    def read(kind: str | np.dtype) -> NDArray:
        with np.errstate(all="ignore"):
            return np.frombuffer(start, kind, len(start) // np.dtype(kind).itemsize).astype(float)

    values, singles = read(part), read("<f4")
    if part.kind == "f" and not _is_plausible(values):
        others = [kind for kind in _SUSPECTS if _is_plausible(read(kind))]
        cause = "integers, as in .cs16 or .cs8, or there may be a header"
        cause = _SUSPECTS[min(others, key=lambda k: _oddness(read(k)))] if others else cause
        raise ValueError(
            f"{path} does not hold {path.suffix} samples, since their sizes make no sense. It may "
            f"be {cause}"
        )
    if part == "<f4" and values[1::2].any() and not values[::2].any():
        warn(f"{path} has 0 for every I. It may be {_SUSPECTS['<f8']}")
    elif part != "<f4" and _is_plausible(singles) and _look_like_parts(singles, values, part):
        warn(f"{path} also makes sense, and may be, as {_SUSPECTS['<f4']}")


def _is_plausible(values: NDArray) -> bool:
    """Tell samples from bytes of another type, whose exponents are wild. A few NaN may be real."""
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return bool(len(values)) and not values.any()
    return bool(sizes.max() < 1e12 and sizes.max() > 1e-12 and np.mean(sizes < 1e-30) < 0.1)


def _oddness(values: NDArray) -> float:
    """Return how far samples are from unit power, in its logarithm."""
    return float(abs(np.log(2 * np.nanmean(values**2) + 1e-300)))


def _look_like_parts(singles: NDArray, values: NDArray, part: np.dtype) -> bool:
    """Tell whether floats could be I and Q: of both signs, and of one usual size."""
    i, q = singles[::2], singles[1::2]
    if len(i) < 8 or not (i.min() < 0 < i.max() and np.isfinite(singles).all()):
        return False
    # Integers of half the full scale read as floats near 2, but their I and Q are of one size.
    if part.kind == "i" and abs(values[::2]).max() == abs(values[1::2]).max():
        return False
    return bool(1e-4 < abs(i).mean() < 1e2 and 0.5 < abs(q).mean() / abs(i).mean() < 2)
