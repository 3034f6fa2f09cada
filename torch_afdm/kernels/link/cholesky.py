"""Cholesky's factor of a run of a band matrix, and the columns of a separator."""

from ..elementary import power
from ..jit import inlined, inner
from ..lanes import Lanes, Rows, conj, double, imag, maximum, pair, real, sqrt
from ..rows import after
from .system import DUST, System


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
    b, triangle = system.b, system.lower if step > 0 else system.upper
    for done in range(stop - start):
        t = start + done if step > 0 else stop - 1 - done
        row = after(triangle, t * (b + 1))
        for c in range(columns):
            y = after(x, c * (system.n + b) + t)
            y[0] = (y[0] - dot(after(row, 1), after(y, -step), -step, min(b, done))) * real(row[0])


@inner
def factor(system: System, start: int, stop: int) -> None:
    """Factor the rows and columns of G in a run. That also factors each run that it starts with."""
    b, column, noise = system.b, system.scratch, real(system.noise[0])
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

    The part before the separator must be factored. The one after it will be.
    """
    n, b, right = system.n, system.b, middle + system.b
    factor(system, right, stop)
    # Only the cycle couples a separator to the far end of a part.
    coupled = start if stop == n else max(start, middle - b)
    for c in range(b):
        _couple(system, start, middle, stop, c)
    substitute(system, system.columns, b, coupled, middle, 1)
    substitute(system, system.columns, b, right, stop, 1)
    for c in range(b):  # Gram and Schmidt's method, in the inner product of the Schur complement
        x = after(system.columns, c * (n + b))
        for p in range(c + 1):
            w = after(system.columns, p * (n + b))
            overlap = product(after(w, middle), after(x, n), 0, b)
            overlap -= product(w, x, coupled, middle) + product(w, x, right, stop)
            if p == c:  # Adding this multiple of itself leaves a unit length.
                overlap = pair(1 - 1 / sqrt(maximum(real(overlap), real(system.noise[0]))), 0)
            add_multiple(x, overlap * -1, w, coupled, stop)
            add_multiple(x, overlap * -1, w, n, n + b)
    substitute(system, system.columns, b, start, middle, -1)
    substitute(system, system.columns, b, right, stop, -1)


@inlined
def _couple(system: System, start: int, middle: int, stop: int, c: int) -> None:
    """Start a column as minus G's. A unit vector pushes its separator's entries behind the n."""
    n, b, t = system.n, system.b, middle + c
    x = after(system.columns, c * (n + b))
    for k in range(start, stop):
        x[k] = double(0j)
    for d in range(-b, b + 1):
        k = (t + d) % n
        if start <= k < stop:
            x[k] = x[k] - (
                conj(system.gram[t * (b + 1) + d]) if d > 0 else system.gram[k * (b + 1) - d]
            )
    for k in range(b):
        x[n + k], x[middle + k] = x[middle + k] * -1, double(1 + 0j if k == c else 0j)
