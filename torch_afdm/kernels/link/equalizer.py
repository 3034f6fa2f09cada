"""The MMSE equalizer's solution and its errors, before the modulator's DFT."""

from typing import NamedTuple

from ..jit import entry, inlined, inner
from ..lanes import DOUBLE_WIDTH, Rows, conj, double, maximum, pair, real, sqrt
from ..rows import after, floats
from ..structs import Complexes, DoubleComplexes, Doubles, pointer_to
from .cholesky import add_multiple, factor, product, separate, substitute
from .lags import add_columns, add_run
from .system import TILE, System, column_of, system_at

_complexes_at, _doubles_at, _results_at = map(pointer_to, (Complexes, Doubles, DoubleComplexes))
_ROW = 2 * DOUBLE_WIDTH  # numbers in a complex row


class Received(NamedTuple):
    """C-ordered arrays by address, but for the taps, which have strides."""

    taps: int  # complex64 [blocks, n, b + 1]
    block_stride: int
    sample_stride: int
    delay_stride: int
    noise: int  # float64 [blocks]
    least_noise: float  # over the channel's power
    given: int  # complex64 [blocks, n]
    adjoint: int


@entry
def equalize(address: int, first: int, stop: int, blocks: Received, result: int) -> bool:
    """Write complex128 ``[stop - first, 2, n]``, which still lacks the modulator's DFTs.

    The rows are ``G^-1 H^H y`` for each given y, and what has the DFT ``e + j (1 - e)`` for the
    errors e. The adjoint writes ``H G^-1 y`` alone.
    """
    system = system_at(address)
    for group in range(first, stop, DOUBLE_WIDTH):
        count = min(DOUBLE_WIDTH, stop - group)
        _load(system, blocks, group, count)
        _form(system, blocks.least_noise)
        for k in range(0, 3 if blocks.adjoint else 3 * system.step_count, 3):
            start, middle, end = system.steps[k], system.steps[k + 1], system.steps[k + 2]
            if middle < 0:
                add_run(system, start, end)
                continue
            # After the first step, the part before a separator has its factor already.
            factor(system, middle + system.b if k else start, end if k else middle)
            separate(system, start, middle, end)
            if k == 0:
                _solve(system, blocks.adjoint)
            if not blocks.adjoint:
                add_columns(system, start, end)
        _rescale(system)
        _store(system, _results_at(result + 32 * system.n * (group - first)), count)
    return True


@inner
def _load(system: System, blocks: Received, group: int, count: int) -> None:
    """Fetch a group of blocks. Lanes past its end repeat the last."""
    n, width = system.n, system.b + 1
    tile = max(1, TILE // width)
    for first in range(0, n, tile):
        for lane in range(DOUBLE_WIDTH):
            block = group + min(lane, count - 1)
            end = min(first + tile, n)
            floats(system.noise)[lane] = _doubles_at(blocks.noise)[block]
            given = _complexes_at(blocks.given + 8 * n * block)
            taps = _complexes_at(blocks.taps + 8 * blocks.block_stride * block)
            for k in range(first, end):
                _set(system.given, k, lane, given[k])
            for delay in range(width):
                for k in range(first, end):
                    place = k * blocks.sample_stride + delay * blocks.delay_stride
                    _set(system.taps, k * width + delay, lane, taps[place])


@inlined
def _set(rows: Rows, k: int, lane: int, value: complex) -> None:
    cells = floats(after(rows, k))
    cells[lane], cells[DOUBLE_WIDTH + lane] = value.real, value.imag


@inlined
def _rescale(system: System) -> None:
    """Undo the scaling, and make the lags Hermitian, so that their DFT is real, times 1 - j."""
    n, bins, lags = system.n, system.bins, system.lags
    weight = real(system.noise[0]) * (bins / n)
    for k in range(n):
        system.solution[k] = system.solution[k] * real(system.noise[1])
    for d in range(0, n // 2 + 1, bins):
        for k in range(d, d + bins):
            mirror = k - 2 * d + n if d else k
            own = (lags[k] + conj(lags[mirror])) * weight
            unit = 0j if d else 1j
            lags[k], lags[mirror] = own * (1 - 1j) + unit, conj(own) * (1 - 1j) + unit


@inner
def _store(system: System, result: DoubleComplexes, count: int) -> None:
    """Write the solution, and the lags, which follow it in memory."""
    cells = floats(system.solution)
    for lane in range(count):
        for k in range(2 * system.n):
            place = k * _ROW + lane
            result[2 * system.n * lane + k] = complex(cells[place], cells[place + DOUBLE_WIDTH])


@inner
def _form(system: System, least_noise: float) -> None:
    """Scale the taps and N0 to a sum of about 1, and form G."""
    n, b, taps, gram = system.n, system.b, system.taps, system.gram
    strength = real(product(taps, taps, 0, n * (b + 1))) * (1 / n)
    noise = maximum(maximum(real(system.noise[0]), least_noise * strength), 1e-100)
    scale = 1 / sqrt(strength + noise)
    system.noise[0], system.noise[1] = pair(noise * scale * scale, 0), pair(scale, 0)
    for k in range(n * (b + 1)):
        taps[k], gram[k] = taps[k] * system.phases[k] * scale, double(0j)
    for k in range(n):
        gram[k * (b + 1)] = gram[k * (b + 1)] + system.noise[0]
        system.lags[k], row = double(0j), after(taps, k * (b + 1))
        for delay in range(b + 1):
            target = after(gram, _before(k, delay, n) * (b + 1))
            tap = conj(row[delay])
            for d in range(delay + 1):
                target[d] = target[d] + tap * row[delay - d]


@inner
def _match(system: System) -> None:
    """Make the solution ``H^H`` times what is given."""
    n, b, x = system.n, system.b, system.solution
    for k in range(n):
        x[k] = double(0j)
    for k in range(n):
        for delay in range(b + 1):
            t = _before(k, delay, n)
            x[t] = x[t] + conj(system.taps[k * (b + 1) + delay]) * system.given[k]


@inner
def _fade(system: System) -> None:
    """Make the solution H times what is given."""
    n, b = system.n, system.b
    for k in range(n):
        total = double(0j)
        for delay in range(b + 1):
            total += system.taps[k * (b + 1) + delay] * system.given[_before(k, delay, n)]
        system.solution[k] = total


@inner
def _solve(system: System, adjoint: int) -> None:
    """Find the solution, just after the first step of the dissection."""
    n, b, amounts = system.n, system.b, system.spectrum
    x = system.given if adjoint else system.solution
    if not adjoint:
        _match(system)
    for c in range(b):
        amounts[c] = product(column_of(system, c), x, 0, n)
    substitute(system, x, 1, 0, n - b, 1)
    substitute(system, x, 1, 0, n - b, -1)
    for k in range(n - b, n):
        x[k] = double(0j)
    for c in range(b):
        add_multiple(x, amounts[c], column_of(system, c), 0, n)
    if adjoint:
        _fade(system)


@inlined
def _before(k: int, delay: int, n: int) -> int:
    return k - delay + n * (k < delay)
