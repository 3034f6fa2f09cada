"""Blocks of symbols from any file that we read."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError, message_of
from torch_afdm.arguments.warning import warn
from torch_afdm.sending.trains import check_whole_trains, whole_trains
from torch_afdm.waveform.frame import Frame, check_frame, whole_blocks
from .arrays import Found, are_labels, check_values, is_axis
from .choice import likely, listing, named
from .containers import find_arrays
from .layouts import IQ, LAYOUTS, parts, readings, settle

_CHUNK = 2**19  # symbols
# The power of a larger symbol, summed over a block, would overflow single precision.
_LARGEST = 1e15


class SymbolFile:
    """The blocks of n symbols in a file.

    Args:
        path: A file of a kind that docs/files.md lists.
        n: Symbols per block.
        layout: ``"rows"``, ``"columns"`` or ``"stream"``; None takes the one that fits the shape.
        variable: Which array or column to read; None takes the one that fits.
        iq: Where a real array has I and Q: ``"pairs"``, ``"planes"``, ``"interleaved"``, or
            ``"none"`` for real symbols. None takes what the shape leaves no doubt of.
        frame: The file's blocks are its data alone, or must agree with it; see :func:`open_framed`.
    """

    def __init__(
        self,
        path: str | Path,
        n: int,
        layout: str | None = None,
        variable: str | None = None,
        iq: str | None = None,
        frame: Frame | None = None,
    ) -> None:
        self.path, self.n = Path(path), n
        self._train_blocks: int | None = None
        self.frame = frame or check_frame(None, n)
        for name, value, choices in (("layout", layout, LAYOUTS), ("iq", iq, IQ)):
            if value is not None:
                check.choice(name, value, choices)
        arrays = find_arrays(self.path, variable)
        self._found = found = named(self.path, arrays, variable) if variable else self._pick(arrays)
        self._source = f"{found.name} in {self.path}" if found.name else str(self.path)
        from_numpy = self.path.suffix.lower() in (".npy", ".npz")
        self.iq, self.layout = settle(self._source, found, n, (iq, layout), from_numpy)
        self.blocks = found.size // n // (1 if self.iq == "none" else 2)
        self._array = None if isinstance(array := found.load(), np.memmap) else array
        if not found.is_complex and self.blocks:
            self._check_meaning(array)

    def __str__(self) -> str:
        found, layout = self._found, LAYOUTS[self.layout]
        if len(found.shape) > 2 + (self.iq != "none") and self.layout != "stream":
            layout = f"along the {'last' if self.layout == 'rows' else 'first'} axis"
        how = filter(None, [found.note, "" if found.is_complex else f"with {IQ[self.iq]}"])
        count = f"{self.blocks:,} {'block' if self.blocks == 1 else 'blocks'} of {self.n} symbols"
        if self.n < self.frame.n:
            count += f" of data, for frames of {self.frame.n}"
        return ", ".join([count, layout, f"from {self._source} {list(found.shape)}", *how])

    def chunks(self, dtype: torch.dtype = torch.complex64) -> Iterator[Tensor]:
        """Yield whole blocks in order, as at least one tensor ``[some, n]``."""
        return (self.chunk(start, dtype) for start in self.starts)

    @property
    def starts(self) -> range:
        """The first block of each chunk."""
        size = whole_trains(max(1, _CHUNK // self.frame.n), self._train_blocks)
        return range(0, max(self.blocks, 1), size)

    def keep_together(self, train_blocks: int | None) -> None:
        """Have each chunk hold whole trains of so many blocks."""
        check_whole_trains(self.blocks, train_blocks)
        self._train_blocks = train_blocks

    def chunk(self, start: int, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Return the chunk that starts at a block."""
        values = self._slice(start, min(start + self.starts.step, self.blocks))
        chunk = torch.from_numpy(values).mul_(self._found.scale).to(dtype)
        if len(faults := (~(chunk.abs() < _LARGEST)).nonzero()):
            block, symbol = faults[0].tolist()
            value = abs(values[block, symbol])
            what = f"the value {value:.3g}, too large for a symbol," if np.isfinite(value) else None
            raise ValueError(
                f"{self._source} has {what or 'a NaN or infinite value'} in block {start + block}, "
                f"symbol {symbol}, counting from 0"
            )
        if not start and not chunk.imag.any():
            self._refuse_labels(chunk.real.numpy())
        return whole_blocks(self.frame, chunk, self._source, start)

    def data(self) -> Tensor:
        """Return the first chunk's data, from which its constellation can be told."""
        return self.frame.extract(self.chunk(0))

    def read(self) -> Tensor:
        """Return all blocks, complex64 ``[blocks, n]``."""
        check_values(self.path, self.blocks * self.frame.n)
        return torch.cat(list(self.chunks()))

    def _pick(self, arrays: list[Found]) -> Found:
        suited = likely(self.path, arrays, lambda array: bool(readings(array, self.n)), self.n)
        if len(suited) == 1:
            return suited[0]
        if not readings(suited[0], self.n):
            raise ValueError(
                f"{self.path} has no variable that holds blocks of n={self.n} ({listing(suited)})"
            )
        first, second = suited[:2]
        twins = len(suited) == 2 and first.shape == second.shape and not first.is_complex
        as_pair = f", or I and Q with `--variable` {first.name},{second.name}"
        raise SettingError(
            f"{self.path} has several variables of a suitable shape ({listing(suited)}): name one "
            f"with `--variable`{as_pair if twins else ''}"
        )

    def _check_meaning(self, array: NDArray) -> None:
        if self.iq != "none":
            self._refuse_labels(np.asarray(array.flat[:_CHUNK]))
        elif is_axis(array) and not are_labels(array):
            warn(f"{self._source} only rises or falls, like an axis")

    def _refuse_labels(self, values: NDArray) -> None:
        if are_labels(values):
            raise ValueError(
                f"{self._source} holds only whole numbers from {values.min():g} up, which look "
                "like bits or indices: map them to constellation points first"
            )

    def _slice(self, start: int, stop: int) -> NDArray:
        array = self._found.load() if self._array is None else self._array
        pieces = [self._blocks(part, start, stop) for part in parts(array, self.iq, self.n)]
        return np.array(pieces[0] + 1j * pieces[1] if pieces[1:] else pieces[0], complex, order="C")

    def _blocks(self, array: NDArray, start: int, stop: int) -> NDArray:
        if self.layout == "stream":
            return array.squeeze()[start * self.n : stop * self.n].reshape(-1, self.n)
        if self.layout == "columns":
            # MATLAB counts the other axes from the first, as in x(:, :).
            from_matlab = self.path.suffix.lower() == ".mat"
            array = array.T if from_matlab else np.moveaxis(array, 0, -1)
        array = np.atleast_2d(array)
        return array[np.unravel_index(np.arange(start, stop), array.shape[:-1])]


def open_framed(
    path: str | Path, frame: Frame, layout: str | None, variable: str | None, iq: str | None
) -> SymbolFile:
    """Open a file of whole blocks that agree with a frame, or else of the frame's data alone."""
    whole = None
    try:
        whole = SymbolFile(path, frame.n, layout, variable, iq, frame)
        if frame.count < frame.n:
            whole.chunk(0)
        return whole
    except ValueError as error:
        # Only a stream has no shape to say that whole blocks were meant.
        if frame.is_all_data or (whole is not None and whole.layout != "stream"):
            raise
        with contextlib.suppress(ValueError):
            alone = SymbolFile(path, frame.count, layout, variable, iq, frame)
            if whole is None or alone.data().all():  # Zeros are those of another frame.
                return alone
        if whole is None and f"n={frame.n}" in str(error):
            raise SettingError(
                f"{message_of(error).marked} (the frame's data alone has {frame.count})"
            ) from None
        raise
