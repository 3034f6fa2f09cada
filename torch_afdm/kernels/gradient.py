"""The objective and its gradient at given rotations."""

from .batch import Blocks, blocks_in, load, store
from .elementary import wrap
from .jit import entry
from .objective import evaluate, set_references
from .rows import floats
from .structs import floats_at
from .work import work_at


@entry
def differentiate(address: int, batch: Blocks, values: int) -> bool:
    """Fill the batch's result with the gradient at its ``theta0``, and ``values [blocks]``.

    It needs a block's worth of spare rows. The result tells whether the symbols were all finite.
    """
    work = work_at(address)
    rows = work.spare
    for first in range(batch.first, batch.stop, work.unit):
        if not load(work, batch, first, rows):
            return False
        for m in range(work.rows):
            rows[m] = wrap(rows[m])
        set_references(work)
        rows[0] = evaluate(work, 0)
        for lane in range(blocks_in(work, batch, first)):
            floats_at(values)[first + lane] = floats(rows)[lane]
        store(work, batch, first, work.slopes)
    return True
