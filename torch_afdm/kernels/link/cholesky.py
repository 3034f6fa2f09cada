"""Cholesky's factor of a run of a band matrix, and the columns of a separator."""

from ..elementary import power
from ..jit import inlined, inner
from ..lanes import Lanes, Rows, conj, double, imag, maximum, pair, real, sqrt
from ..rows import after
from .system import DUST, TILE, System, column_of


@inlined
def dot(row: Rows, x: Rows, step: int, count: int) -> Lanes:
    """Return the sum of ``row[k] x[k step]`` for k below ``count``."""
    # With two sums, the processor works on one while it waits for the other.
    by_real, by_imag = double(DUST + 0j), double(0j)
    for k in range(count):
        by_real += row[k] * real(x[k * step])
        by_imag += row[k] * imag(x[k * step])
    return pair(real(by_real) - imag(by_imag), imag(by_real) + real(by_imag))


@inner
def product(x: Rows, y: Rows, start: int, stop: int) -> Lanes:
    """Return ``x^H y`` over some entries."""
    by_real, by_imag = double(0j), double(0j)
    for k in range(start, stop):
        by_real += y[k] * real(x[k])
        by_imag += y[k] * imag(x[k])
    return pair(real(by_real) + imag(by_imag), imag(by_real) - real(by_imag))


@inner
def add_multiple(y: Rows, amount: Lanes, x: Rows, start: int, stop: int) -> None:
    """Add a multiple of x to some entries of y."""
    for k in range(start, stop):
        y[k] = y[k] + amount * x[k]


@inner
def substitute(system: System, x: Rows, columns: int, start: int, stop: int, step: int) -> None:
    """Solve in place, for so many columns, with a run's lower factor, or for step -1 its upper."""
    b = system.b
    triangle = system.lower if step > 0 else system.upper
    for done in range(stop - start):
        t = start + done if step > 0 else stop - 1 - done
        row = after(triangle, t * (b + 1))
        for c in range(columns):
            y = after(x, c * (system.n + b) + t)
            y[0] = (y[0] - dot(after(row, 1), after(y, -step), -step, min(b, done))) * real(row[0])


@inner
def factor(system: System, start: int, stop: int) -> None:
    """Factor the rows and columns of G in a run. That also factors each run that it starts with."""
    b = system.b
    column = system.scratch
    noise = real(system.noise[0])
    for t in range(start, stop):
        reach, own = min(b, t - start), t * (b + 1)
        for k in range(1, reach + 1):
            column[t - k] = system.gram[own - k * b]
        substitute(system, column, 1, t - reach, t, 1)
        pivot = real(system.gram[own])
        for k in range(1, reach + 1):
            system.upper[own - k * b], system.lower[own + k] = column[t - k], conj(column[t - k])
            pivot -= power(column[t - k])
        system.lower[own] = system.upper[own] = pair(1 / sqrt(maximum(pivot, noise)), 0)


@inner
def separate(system: System, start: int, middle: int, stop: int) -> None:
    """Find b columns W, so that a run's inverse is ``W W^H`` plus the inverses of its two parts.

    Both parts must be factored.
    """
    n, b, right = system.n, system.b, middle + system.b
    # Only the cycle couples a separator to the far end of a part.
    coupled = start if stop == n else max(start, middle - b)
    for c in range(b):
        _couple(system, start, middle, stop, c)
    substitute(system, system.columns, b, coupled, middle, 1)
    substitute(system, system.columns, b, right, stop, 1)
    _whiten(system, coupled, middle, stop)
    substitute(system, system.columns, b, start, middle, -1)
    substitute(system, system.columns, b, right, stop, -1)


@inlined
def _whiten(system: System, start: int, middle: int, stop: int) -> None:
    """Divide the columns, with unit vectors on the separator, by the Schur complement's factor.

    That factor takes the place of the entries behind the n. Its diagonal is inverted.
    """
    n, b, tile = system.n, system.b, max(8, TILE // system.b)
    for first in range(start, stop, tile):
        for c in range(b):
            x = column_of(system, c)
            for p in range(c + 1):
                x[n + p] = x[n + p] - product(
                    column_of(system, p), x, first, min(first + tile, stop)
                )
    for c in range(b):
        x = column_of(system, c)
        for p in range(c):
            w = column_of(system, p)
            x[n + p] = (x[n + p] - product(w, x, n, n + p)) * real(w[n + p])
        pivot = real(x[n + c] - product(x, x, n, n + c))
        x[n + c] = pair(1 / sqrt(maximum(pivot, real(system.noise[0]))), 0)
        x[middle + c] = double(1 + 0j)
    for first in range(start, stop, tile):
        end = min(first + tile, stop)
        for c in range(b):
            x = column_of(system, c)
            for p in range(c):
                add_multiple(x, x[n + p] * -1, column_of(system, p), first, end)
            for k in range(first, end):
                x[k] = x[k] * real(x[n + c])


@inlined
def _couple(system: System, start: int, middle: int, stop: int, c: int) -> None:
    """Start a column as minus G's, and move the separator's own entries behind the n."""
    n = system.n
    b = system.b
    t = middle + c
    x = column_of(system, c)
    for k in range(start, stop):
        x[k] = double(0j)
    for d in range(-b, b + 1):
        k, gram = (t + d) % n, system.gram
        if start <= k < stop:
            x[k] = x[k] - (conj(gram[t * (b + 1) + d]) if d > 0 else gram[k * (b + 1) - d])
    for k in range(b):
        x[n + k], x[middle + k] = x[middle + k] * -1, double(0j)
