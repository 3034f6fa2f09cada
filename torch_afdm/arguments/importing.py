"""Finding a user's own class or function by the name that they typed."""

import contextlib
import importlib
import importlib.util
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

_NAME = re.compile(r"(.+\.py:|[\w.]+[.:])(?!ya?ml$)[^\W\d]\w*")
# Python knows a module by its name alone, but two folders may each have one of that name.
_BY_FILE: dict[Path, ModuleType] = {}
_FOLDER_OF: dict[str, Path] = {}
NAMED_PACKAGES: set[str] = set()  # those that a user has named, wherever they are installed


def is_import_name(name: str) -> bool:
    """Tell whether a word has the form ``module.Name``, ``module:Name`` or ``FILE.py:Name``."""
    return bool(_NAME.fullmatch(name)) and not Path(name).exists()


def import_named(name: str, folder: Path | None = None) -> Any:
    """Import what such a word names: from a folder, the working one, or the installed packages."""
    try:
        place, member = re.split(r"[.:](?=\w+$)", name)
        is_file = name.endswith(f".py:{member}")
        folders = [(folder or Path()).resolve(), Path.cwd().resolve()]
        files = [at / (place if is_file else f"{place}.py") for at in folders]
        if file := next((path.resolve() for path in files if path.is_file()), None):
            with _searching([file.parent, folders[-1]]):
                return getattr(_module_at(file), member)
        if is_file:
            raise ImportError(f"there is no file {place}")
        NAMED_PACKAGES.add(place.partition(".")[0])
        with _searching(folders):
            return getattr(importlib.import_module(place), member)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{name} cannot be imported: {error}") from error


def _module_at(file: Path) -> ModuleType:
    """Run a file once, and return its module. That has the file's name, if no other module has."""
    name = file.stem
    if _file_of(sys.modules.get(name)) == file:
        return _BY_FILE.setdefault(file, sys.modules[name])
    if file not in _BY_FILE:
        if name in sys.modules or name in sys.stdlib_module_names:
            name = f"{name}_{len(_BY_FILE)}_of_a_user"
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
        _BY_FILE[file] = module
    return _BY_FILE[file]


@contextlib.contextmanager
def _searching(folders: list[Path]) -> Iterator[None]:
    """Have imports find the modules of these folders, and none that came from another instead."""
    for name in [name for name, at in _FOLDER_OF.items() if _home(name, folders) not in (at, None)]:
        sys.modules.pop(name, None)
        del _FOLDER_OF[name]
    search_path, known = sys.path[:], set(sys.modules)
    sys.path[:0] = map(str, folders)
    try:
        yield
    finally:
        sys.path[:] = search_path
        new = sys.modules.keys() - known
        _FOLDER_OF.update({name: at for name in new if (at := _home(name, folders))})


def _home(module: str, folders: list[Path]) -> Path | None:
    """Return the first folder that has a file or a package of a module's name."""
    top = module.partition(".")[0]
    homes = (at for at in folders if (at / f"{top}.py").is_file() or any((at / top).glob("*.py")))
    return next(homes, None)


def _file_of(module: ModuleType | None) -> Path | None:
    file = vars(module).get("__file__") if module else None
    return Path(file).resolve() if file else None
