"""The numeric arrays in an HDF5 file: MATLAB's version 7.3, or Octave's ``-hdf5``."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from .arrays import Found

_NUMBERS = {"double", "single"} | {f"{u}int{8 << k}" for u in ("", "u") for k in range(4)}
_MAX_DEPTH = 16  # Links can form a circle.


def find_in_hdf5(path: Path, everything: bool) -> list[Found]:
    """Return the numeric arrays, also in structs and cells; with ``everything``, the others too."""
    with h5py.File(path, "r") as file:
        found = [found for name, item in _members(file) for found in _walk(path, name, item, 0)]
    return [array for array in found if everything or array.offered]


def _members(group: h5py.Group) -> list[tuple[str, h5py.HLObject]]:
    # Other links would reach into other files.
    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return [(name, group[name]) for name in own if not name.startswith("#")]


def _walk(path: Path, name: str, item: h5py.HLObject, depth: int) -> Iterator[Found]:
    kind = np.bytes_(item.attrs.get("MATLAB_class", "")).decode()
    if depth > _MAX_DEPTH or item.attrs.get("MATLAB_empty"):
        return
    if kind in ("string", "table"):
        yield Found.of(name, np.array([], str), offered=False)
    elif isinstance(item, h5py.Group):
        members = dict(_members(item)) if kind in ("", "struct") else {}
        if not kind and members.keys() == {"type", "value"}:  # Octave wraps each variable so.
            octave = members["type"][()]
            for found in _walk(path, name, members["value"], depth + 1):
                if b"string" in octave:
                    yield _as_text(found)
                elif b"function" not in octave:
                    yield replace(found, offered=False) if b"bool" in octave else found
            return
        for field, member in members.items():
            yield from _walk(path, f"{name}.{field}", member, depth + 1)
    elif not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
        return
    elif h5py.check_ref_dtype(item.dtype):
        for index, reference in enumerate(np.ravel(item[()]), 1):
            yield from _walk(path, f"{name}{{{index}}}", item.file[reference], depth + 1)
    elif kind in ("char", "logical"):
        load = functools.partial(_load, path, item.name)
        found = Found(name, item.shape[::-1], False, load, offered=False)
        yield _as_text(found) if kind == "char" else found
    elif kind in _NUMBERS or not kind:
        is_complex = item.dtype.names == ("real", "imag") or item.dtype.kind == "c"
        if is_complex or item.dtype.kind in "iuf":
            load = functools.partial(_load, path, item.name)
            yield Found(name, item.shape[::-1], is_complex, load)


def _as_text(codes: Found) -> Found:
    """Return the rows of a matrix of character codes, each as one text."""

    def load() -> NDArray:
        rows = np.atleast_2d(codes.load()).tolist()
        return np.array(["".join(chr(code % 2**16) for code in row) for row in rows])

    return Found(codes.name, codes.shape[:1], False, load, offered=False)


def _load(path: Path, place: str) -> NDArray:
    """The axes are stored in reverse, and complex numbers as pairs of fields."""
    with h5py.File(path, "r") as file:
        array = np.asarray(file[place]).T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array
