"""Versioned safetensors files. They hold tensors and JSON, so reading one runs no code."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from .atomic import replacing

MAX_BYTES = 4 * 2**30


@dataclass(frozen=True)
class Format:
    """A kind of file, and the version of it that this release writes. It reads the earlier too."""

    kind: str
    version: int
    fields: tuple[str, ...]

    def save(self, path: str | Path, tensors: dict[str, Tensor], **fields: object) -> None:
        """Write the tensors, with each field as JSON in the metadata."""
        metadata = {name: json.dumps(fields[name]) for name in self.fields}
        metadata |= {"format": f"torch-afdm {self.kind}", "format_version": str(self.version)}
        if sum(tensor.nbytes for tensor in tensors.values()) > MAX_BYTES - 2**27:
            raise ValueError(f"{path} would pass the limit of {MAX_BYTES >> 30} GiB")
        # Copies, since safetensors refuses tensors that share their memory.
        own = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
        with replacing(path) as scratch:
            scratch.write_bytes(safetensors.torch.save(own, metadata))

    def load(self, path: str | Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return the tensors and the fields."""
        if not Path(path).is_file():
            raise FileNotFoundError(f"there is no {self.kind} file at {path}")
        if Path(path).stat().st_size > MAX_BYTES:
            raise ValueError(f"{path} is larger than the limit of {MAX_BYTES >> 30} GiB")
        try:
            with safetensors.safe_open(path, "pt") as file:
                fields = self._fields(path, file.metadata() or {})
                return {name: file.get_tensor(name).clone() for name in file.keys()}, fields  # noqa: SIM118
        except (safetensors.SafetensorError, json.JSONDecodeError, KeyError) as error:
            raise ValueError(f"{path} is not a whole safetensors {self.kind}: {error}") from None

    def _fields(self, path: str | Path, metadata: dict[str, str]) -> dict[str, Any]:
        if metadata.get("format") != f"torch-afdm {self.kind}":
            raise ValueError(
                f"{path} is not a torch-afdm {self.kind}: its format is {metadata.get('format')!r}"
            )
        version = metadata.get("format_version")
        if version not in [str(k + 1) for k in range(self.version)]:
            raise ValueError(
                f"{path} has format version {version}, but this release reads version "
                f"{self.version}: upgrade torch-afdm"
            )
        return {name: json.loads(metadata[name]) for name in self.fields}
