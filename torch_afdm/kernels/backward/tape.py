"""The gradients that the backward pass carries from step to step."""

from typing import NamedTuple

from ..jit import inlined
from ..lanes import Rows
from ..rows import ROW_BYTES
from ..structs import address_of, complex_rows_at, real_rows_at
from ..work import Work

# What a region's kernel is asked to undo, given a step's record: the last change of units; the
# projection; the way from the moves to the slopes; or that from theta to the perturbed symbols.
UNITS, PROJECTION, PULL_BACK, APPLICATION = range(4)
# Complex blocks in ``Gradients``, before ``signal``.
BLOCKS = 8


class Gradients(NamedTuple):
    """Each is that for the value of its name, in the forward pass."""

    rms: Rows  # one row: for the logarithm of the blocks' amplitude
    theta: Rows  # these three are real
    velocity: Rows
    slopes: Rows
    symbols: Rows
    perturbed: Rows
    origin: Rows
    moves: Rows  # for their sum
    # For one term's move, in each of the forms in which it may be written.
    spectrum: Rows
    signal: Rows


@inlined
def gradients_of(work: Work) -> Gradients:
    """Return the start of the tape."""
    start, block = address_of(work.tape) + ROW_BYTES, 2 * work.rows * ROW_BYTES
    return Gradients(
        rms=work.tape,
        theta=real_rows_at(start),
        velocity=real_rows_at(start + block),
        slopes=real_rows_at(start + 2 * block),
        symbols=complex_rows_at(start + 3 * block),
        perturbed=complex_rows_at(start + 4 * block),
        origin=complex_rows_at(start + 5 * block),
        moves=complex_rows_at(start + 6 * block),
        spectrum=complex_rows_at(start + 7 * block),
        signal=complex_rows_at(start + BLOCKS * block),
    )
