"""What a folder holds, to tell that a command has left it alone."""

from pathlib import Path


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
