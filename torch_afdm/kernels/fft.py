"""Unnormalised in-place FFTs on lanes.

Spectra stay in the order that the passes leave, ``plan.Shape.order``, so neither direction
permutes. A block that is spread over the lanes takes a transform down the rows, a twiddle, and a
16-point transform across the lanes.
"""

from .butterflies import forward_pass, inverse_pass
from .jit import inlined, linked
from .lanes import WIDTH, Lanes, conj, real, swap_1, swap_2, swap_4, swap_8
from .rows import read
from .structs import Complexes, complex_rows_at, pointer_to
from .work import Work, work_at

_table_at = pointer_to(Complexes)


@linked
def transform(address: int, rows: int, inverse: int) -> None:
    """Transform by decimation in frequency, or back by decimation in time."""
    work, z = work_at(address), complex_rows_at(rows)
    passes, stages = work.passes, work.stages
    if not inverse:
        for i in range(0, 3 * work.pass_count, 3):
            forward_pass(z, work.rows, passes[i], passes[i + 1], _table_at(passes[i + 2]))
        for row in range(work.rows * work.spread):
            v = z[row] * read(work.weave, row * WIDTH)
            v = _butterfly(v, swap_8(v), work, 0) * read(stages, 4 * WIDTH)
            v = _butterfly(v, swap_4(v), work, 1) * read(stages, 5 * WIDTH)
            v = _butterfly(v, swap_2(v), work, 2) * read(stages, 6 * WIDTH)
            z[row] = _butterfly(v, swap_1(v), work, 3)
        return
    for row in range(work.rows * work.spread):
        v = _butterfly(z[row], swap_1(z[row]), work, 3) * conj(read(stages, 6 * WIDTH))
        v = _butterfly(v, swap_2(v), work, 2) * conj(read(stages, 5 * WIDTH))
        v = _butterfly(v, swap_4(v), work, 1) * conj(read(stages, 4 * WIDTH))
        z[row] = _butterfly(v, swap_8(v), work, 0) * conj(read(work.weave, row * WIDTH))
    for i in range(3 * work.pass_count - 3, -1, -3):
        inverse_pass(z, work.rows, passes[i], passes[i + 1], _table_at(passes[i + 2]))


@inlined
def _butterfly(z: Lanes, partner: Lanes, work: Work, stage: int) -> Lanes:
    """Return each pair's sum in its first lane, and its difference in the second."""
    return partner + z * real(read(work.stages, stage * WIDTH))
