"""A modulator that is given as a sparse matrix. Its blocks are never spread over the lanes."""

from .jit import linked
from .lanes import pair, splat
from .structs import complex_rows_at
from .work import copy, work_at


@linked
def multiply(address: int, rows: int, to_samples: int) -> None:
    """Apply the matrix or its adjoint in place. It is called as the FFT is."""
    work, z = work_at(address), complex_rows_at(rows)
    first = to_samples * work.n
    for row in range(work.n):
        total = pair(0, 0)
        for entry in range(work.starts[first + row], work.starts[first + row + 1]):
            total += z[work.columns[entry]] * splat(work.entries[entry])
        work.product[row] = total
    copy(z, work.product, work.n)
