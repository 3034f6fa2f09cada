"""Where the shipped model definitions, recipes and checkpoints are."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel carries them inside the package; a checkout has them beside it.
ROOT = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent


def find_yaml(folder: str, name: str | Path) -> Path:
    """Return the file at ``name``, or else the shipped one of that name in ``folder``."""
    own = {path.stem: path for path in sorted((ROOT / folder).glob("*.yaml"))}
    for path in (Path(name), own.get(str(name).removeprefix(f"{folder}/").removesuffix(".yaml"))):
        if path and path.is_file():
            return path
    raise FileNotFoundError(f"{name} is neither a file nor one of the shipped: {', '.join(own)}")
