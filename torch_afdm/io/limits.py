"""How much is read at once. A .npy file is read in chunks, and has no limit."""

from pathlib import Path

MAX_TEXT_BYTES = 2**31
# Of any array that is held whole: 2 GiB as complex128, or two million blocks of 64.
MAX_VALUES = 2**27


def check_values(path: str | Path, count: int) -> None:
    """Refuse an array that is too large to hold, before it is read."""
    if count > MAX_VALUES:
        raise ValueError(
            f"{path} has {count:,} values, past the limit of {MAX_VALUES:,} for what is held in "
            "memory; design reads a .npy file of any size"
        )
