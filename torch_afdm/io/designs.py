"""Writing designed blocks as arrays, a chunk at a time and atomically."""

import json
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
from numpy.typing import NDArray

from torch_afdm.storage.atomic import replacing
from .arrays import MAX_VALUES

ARRAYS = (".npz", ".mat")
_VERSION = 4


class Design(NamedTuple):
    """Some designed blocks, each array ``[blocks, n]``. With a guard, the signal is longer."""

    perturbation: dict[str, NDArray]  # theta, with an AFDM's delta_c2; or offsets
    signal: NDArray


def write_arrays(
    path: Path,
    chunks: Iterable[Design],
    blocks: int,
    settings: dict[str, object],
    framing: Mapping[str, float],
) -> None:
    """Write a .npz or .mat file, with the settings as JSON text.

    ``framing`` describes the signal's guard, its pulse and its predistortion.
    """
    suffix = path.suffix.lower()
    with replacing(path) as scratch:
        parts = _write_parts(scratch.parent, _within_limit(path, chunks, blocks), blocks)
        notes: dict = {"format_version": _VERSION, **framing}
        notes["settings"] = json.dumps(settings)
        if suffix == ".mat":
            arrays = {name: np.load(part) for name, part in parts.items()}
            scipy.io.savemat(scratch, arrays | notes, appendmat=False)
            return
        with zipfile.ZipFile(scratch, "w") as archive:
            for part in parts.values():
                archive.write(part, part.name)
            for name, note in notes.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, note)


def _within_limit(path: Path, chunks: Iterable[Design], blocks: int) -> Iterator[Design]:
    for chunk in chunks:
        if path.suffix.lower() == ".mat" and blocks * chunk.signal.shape[1] >= MAX_VALUES:
            raise ValueError(f"{path} would pass the limit of {MAX_VALUES:,} values: use .npz")
        yield chunk


def _write_parts(folder: Path, chunks: Iterable[Design], blocks: int) -> dict[str, Path]:
    """Write each array as a .npy file, without holding more than a chunk. Return the files."""
    paths: dict[str, Path] = {}
    for chunk in chunks:
        for name, array in (chunk.perturbation | {"signal": chunk.signal}).items():
            with paths.setdefault(name, folder / f"{name}.npy").open("ab") as file:
                if not file.tell():
                    shape = (blocks, array.shape[1])
                    header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(file, header)
                file.write(array.tobytes())  # Unlike tofile, it tells why it failed.
    return paths
