"""Writing designed blocks as a SigMF recording. docs/afdm.sigmf-ext.md defines our fields."""

import hashlib
import json
import shutil
import tarfile
from collections.abc import Iterable
from pathlib import Path

from torch_afdm.parts.roles import Modulator
from torch_afdm.storage.atomic import replacing_all
from torch_afdm.storage.names import check_own, holds, is_filled
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.otfs import OTFS
from torch_afdm.waveform.subband import Subband
from .designs import Design

SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data")
_VERSION = "3.0.0"  # of our extension


def recording_files(path: Path) -> list[Path]:
    """Return the archive for .sigmf, and else the data file and the meta file."""
    if path.suffix.lower() == ".sigmf":
        return [path]
    return [path.with_suffix(".sigmf-data"), path.with_suffix(".sigmf-meta")]


def check_partner(path: Path) -> None:
    """Refuse a name if the other file of its pair is not of a recording that we wrote."""
    if len(files := recording_files(path)) == 1:
        return
    data, meta = files
    is_ours = holds(meta, '"core:recorder": "torch-afdm"')
    if path.suffix.lower() == data.suffix:
        check_own(meta, is_ours)
    elif is_filled(data):
        with data.open("rb") as file:
            digest = hashlib.file_digest(file, "sha512").hexdigest()
        check_own(data, is_ours and holds(meta, digest))


def modulator_fields(modulator: Modulator) -> dict[str, object]:
    """Return the fields that say how one of our modulators makes its blocks."""
    if isinstance(modulator, AFDM):
        return modulator.settings()
    inner = modulator.inner if isinstance(modulator, Subband) else modulator
    assert isinstance(inner, OTFS)
    return {"n": modulator.n, "used": inner.n, "doppler_bins": inner.doppler_bins}


def write_sigmf(
    path: Path, chunks: Iterable[Design], sample_rate: float, settings: dict[str, object]
) -> None:
    """Write each block's ``signal``, which holds its guard, and an annotation that marks it.

    The sigmf package only checks the metadata. It would keep the samples mapped, and Windows
    cannot rename a mapped file.
    """
    files = recording_files(path)
    with replacing_all(files) as scratches:
        data, meta, notes = (scratches[0].with_suffix(end) for end in (*SIGMF[:0:-1], ".notes"))
        digest = _write_blocks(data, notes, chunks, settings)
        header = _header(digest, sample_rate, settings)
        with meta.open("w", encoding="utf-8") as file, notes.open(encoding="utf-8") as annotations:
            # A million annotations are too many to hold, so they are spliced in as text.
            file.write(json.dumps(header, indent=1).removesuffix("\n}") + ',\n "annotations": [')
            shutil.copyfileobj(annotations, file)
            file.write("\n ]\n}\n")
        if len(files) == 1:
            with tarfile.open(scratches[0], "w", format=tarfile.PAX_FORMAT) as archive:
                archive.add(data.parent, path.stem, recursive=False, filter=_anonymous)
                for member in (data, meta):
                    archive.add(member, f"{path.stem}/{member.name}", filter=_anonymous)


def _write_blocks(
    data: Path, notes: Path, chunks: Iterable[Design], settings: dict[str, object]
) -> str:
    """Write the samples and the annotations, and return the SHA-512 of the samples."""
    digest, start = hashlib.sha512(), 0
    with data.open("wb") as samples, notes.open("w", encoding="utf-8") as annotations:
        for chunk in chunks:
            digest.update(raw := chunk.signal.astype("<c8").tobytes())
            samples.write(raw)
            count = chunk.signal.shape[1]
            for block in range(len(chunk.signal)):
                note: dict[str, object] = {"core:sample_start": start, "core:sample_count": count}
                note["core:label"] = _waveform(settings)
                if settings["side_information_bits"]:
                    theta = chunk.perturbation["theta"][block]
                    note["afdm:theta"] = theta.astype(float).round(7).tolist()
                annotations.write(f"{',' if start else ''}\n  {json.dumps(note)}")
                start += count
    if not start:
        raise ValueError("there are no blocks, and a SigMF recording cannot be empty")
    return digest.hexdigest()


def _waveform(settings: dict[str, object]) -> str:
    if "c2" in settings:
        return "AFDM"
    return "Single-carrier" if settings["doppler_bins"] == 1 else "OTFS"


def _header(digest: str, sample_rate: float, settings: dict[str, object]) -> dict[str, object]:
    import sigmf  # Slow to import, and seldom needed.

    change = "a perturbed c2" if "c2" in settings else "rotated symbols"
    change = "offsets on their symbols" if "max_offset" in settings else change
    fields = {
        "core:datatype": "cf32_le",
        "core:sample_rate": sample_rate,
        "core:sha512": digest,
        "core:description": f"{_waveform(settings)} blocks with {change}, each with its guard",
        "core:recorder": "torch-afdm",
        "core:extensions": [{"name": "afdm", "version": _VERSION, "optional": True}],
    }
    recording = sigmf.SigMFFile(global_info=fields | {f"afdm:{k}": v for k, v in settings.items()})
    recording.add_capture(0)
    recording.validate()
    return {"global": recording.get_global_info(), "captures": recording.get_captures()}


def _anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    member.mode = 0o755 if member.isdir() else 0o644
    return member
