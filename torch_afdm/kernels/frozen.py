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
_ARRAY, _COMPLEX = np.ndarray, np.dtype(np.complex64)


class _Station(NamedTuple):
    """A work space for one block, with an input and an output whose addresses are known.

    To ask NumPy for two addresses would take longer than to copy the block twice.
    """

    space: Space
    inlet: NDArray
    outlet: NDArray
    blocks: Blocks


def freeze(runner: Runner, job: KernelJob, tables: Tables, n: int, owner: object) -> Frozen:
    """Return a function from symbols to blocks. ``owner`` holds all that the addresses point to."""
    idle: list[_Station] = []
    kernel, own, one_block = job.kernel, job.own, (n,)

    def send(symbols: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """Return the blocks for symbols. Both are complex64 ``[n]``, or ``[blocks, n]``."""
        usual = type(symbols) is _ARRAY and symbols.dtype is _COMPLEX
        if not (usual and symbols.shape == one_block):
            return send_batch(_checked(symbols, n))
        try:
            station = idle.pop()
        except IndexError:
            arrays = np.empty(n, _COMPLEX), np.empty(n, _COMPLEX)
            station = _Station(runner.new_space(job, 1), *arrays, _blocks(*arrays, tables))
        space, inlet, outlet, blocks = station
        inlet[...] = symbols
        if not kernel.launch(space.address, blocks, own):
            _refuse(symbols)
        if runner.warnings:
            runner.warn_of(space)
        result = outlet.copy()
        idle.append(station)
        return result

    def send_batch(symbols: NDArray) -> NDArray:
        result = np.empty_like(symbols)
        if not runner.run(job, symbols.size // n, [_blocks(symbols, result, tables)]):
            _refuse(symbols)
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
