"""An amplifier's captured input and output, from two files or from one."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_afdm.arguments.errors import SettingError
from .arrays import Found, check_values
from .choice import likely, listing, named
from .containers import find_arrays
from .names import words

_SIDES = {
    "input": {"in", "input", "x", "u", "tx", "ref", "reference", "pain", "xin"},
    "output": {"out", "output", "y", "rx", "meas", "measured", "paout", "xout", "yout"},
}


def read_captures(pa_input: str | None, pa_output: str | None) -> tuple[Tensor, Tensor]:
    """Return both sides, complex128 ``[samples]``. One file that holds both may be given once."""
    given = read_samples(pa_input or pa_output or "", "input")
    wanted = read_samples(pa_output or pa_input or "", "output")
    if torch.equal(given, wanted) and (pa_input == pa_output or not (pa_input and pa_output)):
        raise SettingError("a measured amplifier needs both `pa_input` and `pa_output`")
    return given, wanted


def read_samples(source: str | Path, side: str | None = None) -> Tensor:
    """Return one stream, complex128 ``[samples]``, from ``FILE`` or ``FILE:NAME``.

    ``side`` is ``"input"`` or ``"output"``, to choose between variables by their names.
    """
    path, variable = split_source(source)
    return stream_among(find_arrays(path, variable), source, side)


def stream_among(arrays: Sequence[Found], source: str | Path, side: str | None = None) -> Tensor:
    """Return what :func:`read_samples` does, given the arrays of the file."""
    path, variable = split_source(source)
    found = named(path, arrays, variable) if variable else _pick(path, arrays, side)
    if not _is_stream(found):
        raise ValueError(
            f"{source} has shape {list(found.shape)}, but must be one complex vector, "
            "or I and Q columns"
        )
    check_values(path, found.size)
    if found.name and side:
        logging.getLogger(__name__).info(f"read the {side} from {found} in {path}")
    values = found.load()
    if not found.is_complex:
        real, imag = values.T if values.shape[1] == 2 else values
        values = real + 1j * imag
    return torch.from_numpy(found.scale * np.array(values, complex).ravel())


def split_source(source: str | Path) -> tuple[Path, str]:
    """Return the file and the name, which may be empty, of ``FILE`` or ``FILE:NAME``."""
    file, _, variable = str(source).rpartition(":")
    return (Path(file), variable) if file and Path(file).is_file() else (Path(source), "")


def _is_stream(array: Found) -> bool:
    if array.is_complex:
        return array.size in array.shape
    return len(array.shape) == 2 and 2 in array.shape


def _pick(path: Path, arrays: Sequence[Found], side: str | None) -> Found:
    suited = likely(path, arrays, lambda array: _is_stream(array) and array.size > 4, 5)
    if len(suited) == 1 and not _is_stream(suited[0]):  # A table's named columns may be.
        suited = [array for array in arrays if array.is_complex and _is_stream(array)] or suited
    own = _SIDES.get(side or "", set())
    others = set().union(*_SIDES.values())
    others -= own
    chosen = [a for a in suited if own & set(words(a.name))]
    chosen = [a for a in chosen if not others & set(words(a.name))] or chosen
    if len(suited) == 1 or len(chosen) == 1:
        return (suited if len(suited) == 1 else chosen)[0]
    raise ValueError(
        f"{path} has several variables that could be the {side or 'samples'} ({listing(suited)}): "
        f"name each after a colon, as in {path}:{suited[side == 'output'].name}"
    )
