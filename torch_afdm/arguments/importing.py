"""Finding a user's own class or function by the name that they typed."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

_NAME = re.compile(r"(.+\.py:|[\w.]+[.:])(?!ya?ml$)[^\W\d]\w*")


def is_import_name(name: str) -> bool:
    """Tell whether a word has the form ``module.Name``, ``module:Name`` or ``FILE.py:Name``."""
    return bool(_NAME.fullmatch(name)) and not Path(name).exists()


def import_named(name: str, folder: Path | None = None) -> Any:
    """Import what such a word names, also from a folder or from the working one."""
    search_path = sys.path[:]
    try:
        place, member = re.split(r"[.:](?=\w+$)", name)
        if name.endswith(f".py:{member}"):
            place, folder = Path(place).stem, Path(place).parent
        sys.path[:0] = [str((folder or Path()).resolve()), str(Path.cwd())]
        return getattr(importlib.import_module(place), member)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{name} cannot be imported: {error}") from None
    finally:
        sys.path[:] = search_path
