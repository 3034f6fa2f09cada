"""Writing files so that a failure leaves what was there before, and no run undoes another."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import filelock

from .signals import cleaned_by, held

_WRITE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def check_writable(*paths: Path) -> None:
    """Check that files in one folder can be written."""
    with _scratch_folder(paths) as folder:
        (folder / "trial").write_bytes(b"\0")


@contextlib.contextmanager
def claimed(*paths: Path) -> Iterator[None]:
    """Check that files in one folder can be written, and refuse other runs the first of them.

    The lock is the operating system's, so it ends with the process, however that ends.
    """
    check_writable(*paths)
    lock_path = paths[0].with_name(f".{paths[0].name}.lock")
    lock = filelock.FileLock(lock_path)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(
            f"another run is writing {paths[0]}: wait for it to end, or name another output"
        ) from None
    try:
        with cleaned_by(lock_path.unlink):
            yield
    finally:
        lock.release()


@contextlib.contextmanager
def replacing_all(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield scratch paths for files in one folder. They replace all of them, or none."""
    with _scratch_folder(paths) as folder:
        scratches = [folder / path.name for path in paths]
        yield scratches
        for scratch in scratches:
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        with held():
            _move(scratches, paths)


@contextlib.contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same name, which replaces ``path`` if the block succeeds."""
    with replacing_all([Path(path)]) as [scratch]:
        yield scratch


def write_together(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Have each function write its file, so that all of them appear, or none."""
    with replacing_all(list(writers)) as scratches:
        for write, scratch in zip(writers.values(), scratches, strict=True):
            write(scratch)


@contextlib.contextmanager
def _scratch_folder(paths: Sequence[Path]) -> Iterator[Path]:
    """Yield a folder beside the files. A failure to write there names them, and its cause."""
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, but a file is to be written there")
    folder = None
    try:
        with contextlib.suppress(FileExistsError):  # The next step has the clearer error.
            paths[0].parent.mkdir(parents=True, exist_ok=True)
        # Not by mkdtemp: on Windows its files are the owner's alone, and stay so when they move.
        (made := paths[0].with_name(f".partial-{secrets.token_hex(8)}")).mkdir()
        folder = made
        with cleaned_by(lambda: shutil.rmtree(folder)):
            yield folder
    except OSError as error:
        if folder and error.errno not in _WRITE_FAULTS and folder.name not in str(error):
            raise
        names = ", ".join(map(str, paths[:3])) + (" and the rest" if len(paths) > 3 else "")
        named = type(error)(f"cannot write {names}: {error.strerror or error}")
        named.errno = error.errno
        raise named from None


def _move(scratches: Sequence[Path], paths: Sequence[Path]) -> None:
    """Rename the files in turn. If one fails, as an open file does on Windows, undo the others."""
    with contextlib.ExitStack() as undo:
        for scratch, path in zip(scratches, paths, strict=True):
            earlier = scratch.with_name(f"{scratch.name}.earlier")
            if path != paths[-1] and path.exists():
                try:
                    earlier.hardlink_to(path)
                except OSError:
                    shutil.copy2(path, earlier)
            scratch.replace(path)
            undo.callback(*((earlier.replace, path) if earlier.exists() else (path.unlink,)))
        undo.pop_all()
