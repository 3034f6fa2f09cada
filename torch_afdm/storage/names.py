"""Which name a run writes to, and whose files lie there already."""

import contextlib
import hashlib
import itertools
import json
import mmap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from .atomic import check_writable, claimed

ID = "{id}"
Used = TypeVar("Used")


class OtherSettings(ValueError):
    """A file holds another run. Its arguments are the path, and what differs."""

    def __str__(self) -> str:
        return "{} holds a run with {}: name another output, or delete it".format(*self.args)


def under_fitting_name(output: str | Path, identity: object, use: Callable[[Path], Used]) -> Used:
    """Call a function with an output's name, in which ``{id}`` is a digest of a run's identity.

    If the function finds other work under that name, it is called with the next digest.
    """
    if ID not in str(output):
        return use(Path(output))
    for attempt in itertools.count():
        digest = hashlib.sha256(f"{json.dumps(identity)} {attempt}".encode()).hexdigest()[:8]
        try:
            return use(Path(str(output).replace(ID, digest)))
        except (OtherSettings, FileExistsError) as error:
            if digest not in str(error):  # It is about another file.
                raise
    raise AssertionError


@contextlib.contextmanager
def claimed_name(*paths: Path) -> Iterator[bool]:
    """Do as ``claimed``, and yield whether the name is known yet.

    One with ``{id}`` follows from the run's result, so only its folder can be checked before.
    """
    start, is_open, _ = str(paths[0]).partition(ID)
    if is_open:
        check_writable(Path(start + ID))
    with contextlib.nullcontext() if is_open else claimed(*paths):
        yield not is_open


def is_filled(path: Path) -> bool:
    """Tell whether there is a file with something to lose."""
    return path.is_file() and path.stat().st_size > 0


def holds(path: Path, mark: str) -> bool:
    """Tell whether there is a file with this text in it."""
    if not is_filled(path):
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(mark.encode()) >= 0


def check_own(path: Path, is_ours: bool) -> None:
    """Refuse to replace a file that we did not write."""
    if is_filled(path) and not is_ours:
        raise FileExistsError(
            f"{path} is no output of torch-afdm, and is not replaced: name another output, or "
            "move the file"
        )
