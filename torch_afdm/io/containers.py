"""The first step of reading: the numeric arrays that a file holds. Nothing is ever unpickled."""

import contextlib
import functools
import io
import re
import subprocess
import sys
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from .arrays import MAX_VALUES, Found, check_values
from .datasets import find_in_sigmf
from .hdf5 import find_in_hdf5
from .names import role, with_pairs
from .raw import RAW, find_in_raw
from .recordings import SIGMF
from .text import find_in_text

_TEXT = (".csv", ".tsv", ".txt")


def is_text(path: Path) -> bool:
    """Tell whether a file holds a table as text."""
    suffix = path.suffix.lower()
    return path.is_file() and (suffix in _TEXT or (suffix == ".mat" and _is_ascii(path)))


def find_arrays(path: Path, variable: str | None, everything: bool = False) -> list[Found]:
    """Return a file's arrays. ``variable`` only spares reading those that are not wanted.

    ``everything`` adds the arrays of text and of truth values in a binary file, as labels may be.
    An object that cannot be read is then an empty text.
    """
    suffix = path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(f"there is no file at {path}")
    if is_text(path):
        return find_in_text(path)
    if suffix not in (".npy", ".npz", ".mat", *RAW, *SIGMF):
        endings = ", ".join((".npy", ".npz", ".mat", *_TEXT, *SIGMF[:2], *RAW))
        raise ValueError(f"{path} must end in one of {endings}")
    if suffix in RAW:
        return [find_in_raw(path)]
    with _damage(path):
        if suffix == ".npy":
            load = functools.partial(_map_npy, path)
            return [Found("", load().shape, np.iscomplexobj(load()), load)]
        if suffix in SIGMF:
            found = find_in_sigmf(path)
        elif suffix == ".npz":
            found = _npz(path, everything)
        elif h5py.is_hdf5(path):
            found = find_in_hdf5(path, everything)
        else:
            found = _matlab5(path, variable, everything)
    return with_pairs([replace(array, load=_guarded(path, array)) for array in found])


def _guarded(path: Path, array: Found) -> Callable[[], NDArray]:
    @functools.cache
    def load() -> NDArray:
        check_values(path, array.size)
        with _damage(path):
            return array.load()

    return load


@contextlib.contextmanager
def _damage(path: Path) -> Iterator[None]:
    """Name the file in whatever a parser raises, which for damaged input can be anything."""
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:
        if "past the limit" in str(error):
            raise
        raise ValueError(
            f"{path} is truncated, corrupt or not a numeric {path.suffix} file: {error}"
        ) from None


def _is_ascii(path: Path) -> bool:
    """Tell whether a .mat file is from ``save -ascii``."""
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"#"):
        raise ValueError(f"{path} is in Octave's text format: save it with -v7")
    return bool(re.fullmatch(rb"[-+.,\deE\sNaInf]+", start))


def _map_npy(path: Path) -> NDArray:
    array: NDArray = np.lib.format.open_memmap(path, mode="r")
    roles = [role(name) for name in array.dtype.names or ()]
    if roles == ["I", "Q"] and array.dtype[0] == array.dtype[1]:
        array = array[..., None].view(array.dtype[0])
    if array.dtype.kind not in "iufc":
        raise ValueError(f"it has dtype {array.dtype}, but must hold numbers")
    return array


def _npz(source: Path | io.BytesIO, everything: bool) -> list[Found]:
    def load(member: str) -> NDArray:
        with zipfile.ZipFile(source) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    found, headers = [], np.lib.format
    with zipfile.ZipFile(source) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                first = headers.read_magic(file) == (1, 0)
                read = headers.read_array_header_1_0 if first else headers.read_array_header_2_0
                shape, _, dtype = read(file)
            if (numeric := dtype.kind in "iufc") or (everything and dtype.kind in "bSU"):
                name = member.removesuffix(".npy")
                loader = functools.partial(load, member)
                found.append(Found(name, shape, dtype.kind == "c", loader, offered=numeric))
    return found


def _matlab5(path: Path, variable: str | None, everything: bool) -> list[Found]:
    roots = [re.split(r"[.({]", name.strip())[0] for name in (variable or "").split(",") if name]
    program = Path(__file__).with_name("matlab5.py")
    scope = "all" if everything else "numbers"
    command = [sys.executable, "-P", str(program), str(path), str(MAX_VALUES), scope, *roots]
    child = subprocess.run(command, capture_output=True, check=False)
    if child.returncode:
        *_, cause = "the reader crashed", *child.stderr.decode(errors="replace").splitlines()
        raise ValueError(cause)
    # With a name that the file lacks, the error lists all that it has.
    found = _npz(io.BytesIO(child.stdout), everything)
    return found or (_matlab5(path, None, everything) if roots else [])
