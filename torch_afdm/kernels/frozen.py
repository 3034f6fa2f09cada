"""A designer's kernel as a function of NumPy arrays."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from torch_afdm.arguments.errors import SettingError, SettingTypeError
from .batch import Blocks, Tables
from .jobs import KernelJob, Runner
from .layout import Space

Frozen = Callable[[NDArray[np.complex64]], NDArray[np.complex64]]
_COMPLEX = np.dtype(np.complex64)


class _Station(NamedTuple):
    """A work space for one block, with an input and an output whose addresses are known.

    To ask NumPy for two addresses would take longer than to copy the block twice.
    """

    space: Space
    symbols: NDArray
    result: NDArray
    blocks: Blocks


def freeze(runner: Runner, job: KernelJob, tables: Tables, n: int, owner: object) -> Frozen:
    """Return a function from symbols to blocks. ``owner`` holds all that the addresses point to."""
    idle: list[_Station] = []

    def send(symbols: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """Return the blocks for symbols. Both are complex64 ``[n]``, or ``[blocks, n]``."""
        if type(symbols) is np.ndarray and symbols.dtype is _COMPLEX and symbols.shape == (n,):
            return send_one(symbols)
        symbols = _checked(symbols, n)
        result = np.empty_like(symbols)
        if not runner.run(job, symbols.size // n, [_blocks(symbols, result, tables)]):
            _refuse(symbols)
        return result

    def send_one(symbols: NDArray) -> NDArray:
        try:
            station = idle.pop()
        except IndexError:
            arrays = np.empty(n, _COMPLEX), np.empty(n, _COMPLEX)
            station = _Station(runner.new_space(job, 1), *arrays, _blocks(*arrays, tables))
        station.symbols[:] = symbols
        if not job.kernel.launch(station.space.address, station.blocks, job.own):
            _refuse(symbols)
        runner.warn_of(station.space)
        result = station.result.copy()
        idle.append(station)
        return result

    send.owner = owner  # type: ignore[attr-defined]
    send(np.zeros(n, _COMPLEX))  # So the first real block waits for no compilation.
    return send


def _blocks(symbols: NDArray, result: NDArray, tables: Tables) -> Blocks:
    return Blocks(
        first=0,
        stop=symbols.size // symbols.shape[-1],
        symbols=symbols.ctypes.data,
        tables=tables,
        theta0=0,
        result=result.ctypes.data,
        modulate=1,
    )


def _refuse(symbols: NDArray) -> NoReturn:
    index = np.argwhere(~np.isfinite(symbols))[0].tolist()
    raise SettingError(f"`symbols` has a NaN or infinite value at index {index}")


def _checked(symbols: object, n: int) -> NDArray[np.complex64]:
    """Return valid symbols in one piece of memory."""
    if not isinstance(symbols, np.ndarray) or isinstance(symbols, np.ma.MaskedArray):
        kind = type(symbols).__name__
        raise SettingTypeError(f"`symbols` must be a plain NumPy array, but is of type {kind}")
    if symbols.dtype != _COMPLEX:
        raise SettingTypeError(
            f"`symbols` must be complex64, but has dtype {symbols.dtype}: use "
            "astype(numpy.complex64)"
        )
    if not symbols.ndim or symbols.shape[-1] != n:
        raise SettingError(
            f"`symbols` has shape {list(symbols.shape)}, but needs n={n} on its last axis"
        )
    return np.require(symbols, requirements=["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])
