"""YAML files of flags, in any encoding."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from jsonargparse.typing import Path_fr

from torch_afdm.storage.encoding import read_yaml_text


@contextlib.contextmanager
def any_encoding() -> Iterator[None]:
    """Have jsonargparse read files as we do. It would take the locale's encoding for all.

    It offers no hook, and opens nested files too. So the method of its paths is replaced.
    """
    names = "read_text", "get_content"  # It was renamed.
    kind, name = next((k, name) for name in names for k in Path_fr.__mro__ if name in vars(k))
    usual = vars(kind)[name]

    def read(path: os.PathLike, *arguments: object) -> str:
        file = Path(path)
        return read_yaml_text(file) if file.is_file() else usual(path, *arguments)

    setattr(kind, name, read)
    try:
        yield
    finally:
        setattr(kind, name, usual)
