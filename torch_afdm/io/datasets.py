"""The samples of a SigMF recording, or of each in an archive.

The sigmf package would read an archive's last recording alone, and headers as samples.
"""

import hashlib
import json
import re
import tarfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_afdm.arguments.warning import warn
from .arrays import MAX_VALUES, Found, check_values

_DATATYPE = re.compile(r"([cr])(?:(f)(32|64)|([iu])(8|16|32))(?:_([lb])e)?")
_MAX_BYTES = 16 * MAX_VALUES


def find_in_sigmf(path: Path) -> list[Found]:
    """Return each recording's channels. They are named only where there is a choice."""
    if path.suffix.lower() != ".sigmf":
        meta = path if path.suffix.lower() == ".sigmf-meta" else path.with_suffix(".sigmf-meta")
        content = json.loads(meta.read_bytes())
        data = meta.with_name(_dataset(meta.stem, content))
        _check_size(path, data.stat().st_size)
        return list(_channels(path, "", content, data.read_bytes()))
    with tarfile.open(path) as archive:
        return list(_recordings(path, archive))


def _recordings(path: Path, archive: tarfile.TarFile) -> Iterator[Found]:
    files = {PurePosixPath(member.name): member for member in archive if member.isfile()}

    def read(name: PurePosixPath) -> bytes:
        if name not in files:
            raise ValueError(f"it lacks {name}")
        _check_size(path, files[name].size)
        return archive.extractfile(files[name]).read()  # type: ignore[union-attr]

    # macOS adds a hidden twin of each file.
    metas = [name for name in files if name.suffix == ".sigmf-meta" and name.name[:2] != "._"]
    stems = [name.stem for name in metas]
    for name in metas:
        content = json.loads(read(name))
        samples = read(name.with_name(_dataset(name.stem, content)))
        label = name.stem if stems.count(name.stem) == 1 else str(name.with_suffix(""))
        yield from _channels(path, label if len(metas) > 1 else "", content, samples)


def samples_file(meta: Path) -> Path:
    """Return the file with the samples that a .sigmf-meta file describes."""
    return meta.with_name(_dataset(meta.stem, json.loads(meta.read_bytes())))


def _dataset(stem: str, content: dict[str, Any]) -> str:
    name = content["global"].get("core:dataset", f"{stem}.sigmf-data")
    if re.search(r"[/\\]", name):
        raise ValueError(f"core:dataset is {name!r}, but must name a file in the same folder")
    return name


def _check_size(path: Path, size: int) -> None:
    if size > _MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {_MAX_BYTES >> 30} GiB; use .npy")


def _channels(path: Path, name: str, content: dict[str, Any], raw: bytes) -> Iterator[Found]:
    fields = content["global"]
    if fields.get("afdm:n"):
        warn(f"{path} holds a designed time-domain signal, not symbols")
    if (digest := fields.get("core:sha512")) and digest.lower() != hashlib.sha512(raw).hexdigest():
        raise ValueError("its samples do not have the hash in core:sha512")
    if not (kind := _DATATYPE.fullmatch(datatype := fields["core:datatype"])):
        raise ValueError(f"core:datatype is {datatype!r}, which SigMF does not define")
    letter, bits = kind[2] or kind[4], int(kind[3] or kind[5])
    part = np.dtype(f"{'>' if kind[6] == 'b' else '<'}{letter}{bits // 8}")
    count = 2 if kind[1] == "c" else 1
    channels = fields.get("core:num_channels", 1)
    samples = _without_headers(raw, content, part.itemsize * count * channels)
    check_values(path, len(samples) // part.itemsize // count)
    values: NDArray = np.frombuffer(samples, part).astype(np.float64 if bits > 16 else np.float32)
    if letter != "f":
        values = values / 2 ** (bits - 1) - (letter == "u")
    values = values.view(f"c{2 * values.itemsize}") if count == 2 else values
    for index, column in enumerate(values.reshape(-1, channels).T):
        label = ".".join(filter(None, [name, f"channel{index}" if channels > 1 else ""]))
        yield Found.of(label, column, f"as {datatype}")


def _without_headers(raw: bytes, content: dict[str, Any], width: int) -> bytes:
    """Drop the bytes before each capture and at the end. A sample has ``width`` bytes."""
    fields = content["global"]
    captures = content.get("captures", [])
    headed = sorted((c["core:sample_start"], c.get("core:header_bytes", 0)) for c in captures)
    headed = [(start, header) for start, header in headed if header]
    # Indices count from core:offset, though some writers count from the file's first sample.
    offset = fields.get("core:offset", 0)
    offset *= all(start >= offset for start, _ in headed)
    end = len(raw) - fields.get("core:trailing_bytes", 0)
    pieces = []
    place = 0
    skipped = 0
    for start, header in headed:
        pieces.append(raw[place : (begin := (start - offset) * width + skipped)])
        place, skipped = begin + header, skipped + header
    if place > end or (end - place) % width:
        raise ValueError(f"its {len(raw)} bytes are no whole number of samples beside any headers")
    return b"".join([*pieces, raw[place:end]])
