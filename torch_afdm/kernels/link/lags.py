"""The lags of an inverse: the real part of their DFT is its diagonal in the DFT basis.

They are the sums along its diagonals, with the main one halved. Interleaved DFTs have a set each:
entry ``d + k mod bins`` gathers the inverse's ``[k + d, k]``, where ``bins`` divides d.
"""

from ..elementary import power
from ..jit import inner
from ..lanes import Rows, conj, double, imag, pair, real
from ..rows import after
from .cholesky import dot
from .system import System, column_of


@inner
def add_run(system: System, start: int, stop: int) -> None:
    """Add the inverse of a factored run, row by row from the last, by Takahashi's recursion.

    Each row is a sum of the b below it. Column j keeps those in a ring, at ``window[j * b]``.
    """
    b, bins, window, weights = system.b, system.bins, system.columns, system.scratch
    for t in range(stop - 1, start - 1, -1):
        row, lags = after(system.upper, t * (b + 1)), after(system.lags, t % bins - t)
        count = min(b, stop - 1 - t)
        own = (stop - 1 - t) % b
        due = t + bins
        for k in range(1, count + 1):
            weights[own - k + b * (k > own)] = row[k] * (real(row[0]) * -1)
        for j in range(t + 1, stop):
            x = after(window, j * b)
            # A constant count needs no loop, which would take much of the time for three taps.
            x[own] = value = dot(weights, x, 1, 2) if count == 2 else dot(weights, x, 1, count)
            if j == due:
                lags[j], due = lags[j] + conj(value), due + bins
        for k in range(1, count + 1):
            window[t * b + own - k + b * (k > own)] = conj(window[(t + k) * b + own])
        diagonal = real(dot(weights, after(window, t * b), 1, count)) + power(row[0])
        window[t * b + own], lags[t] = pair(diagonal, 0), lags[t] + pair(diagonal * 0.5, 0)


@inner
def add_columns(system: System, start: int, stop: int) -> None:
    """Add ``W W^H`` for a separator's columns: their autocorrelations, by FFT."""
    length = stop - start
    z = system.scratch
    spectrum = system.spectrum
    size = width = min(system.bins, length)
    filled = (length + width - 1) // width * width
    # Lags that wrap around at n have the same DFT, so that size needs no padding.
    while size < 2 * filled - width and size != system.n:
        size *= 2
    order = max(size, system.bins)
    for k in range(size):
        spectrum[k] = double(0j)
    for c in range(system.b):
        column = after(column_of(system, c), start)
        for k in range(size):
            place = system.order[order + k]
            z[k] = column[place] if place < length else double(0j)
        _transform(system, z, size, width)
        for k in range(size):
            spectrum[k] = spectrum[k] + pair(power(z[k]), 0)
    for k in range(size):
        z[k] = spectrum[system.order[order + k]]
    _transform(system, z, size, width)  # Of real numbers, that is the conjugate of the inverse.
    wraps = size == system.n
    for offset in range(width):
        lags = after(system.lags, (start + offset) % system.bins)
        for d in range(0, size if wraps else filled, width):
            share = 0.5 if wraps or d == 0 else 1.0
            lags[d] = lags[d] + conj(z[d + offset]) * (share * width / size)


@inner
def _transform(system: System, z: Rows, size: int, width: int) -> None:
    """Take so many interleaved FFTs of bit-reversed input, two passes at a time."""
    span, twiddles = width, system.twiddles
    while 4 * span <= size:
        for first in range(0, size, 4 * span):
            for k in range(span):
                y = after(z, first + k)
                inside = twiddles[span + k]
                outside = twiddles[2 * span + k]
                second, fourth = y[span] * inside, y[3 * span] * inside
                even, odd = (y[2 * span] + fourth) * outside, (y[2 * span] - fourth) * outside
                plus = y[0] + second
                minus = y[0] - second
                odd = pair(imag(odd), real(odd) * -1)
                y[0], y[2 * span] = plus + even, plus - even
                y[span], y[3 * span] = minus + odd, minus - odd
        span *= 4
    for k in range(span * (span < size)):
        one, other = z[k], z[k + span] * twiddles[span + k]
        z[k], z[k + span] = one + other, one - other
