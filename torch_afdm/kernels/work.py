"""What every kernel sees of the work space, and the steps that depend on its layout.

There are two layouts. In a batch each lane holds one block, which takes n rows. A lone block
would leave fifteen lanes idle, so it is *spread* over all of them, and takes n / 16 rows.

A kernel works on one *unit* at a time. That is one group of blocks, or all the groups of a train,
each with a ``Work`` of its own. All are synthesised before the terms measure the first.
"""

from typing import NamedTuple

from . import structs
from .jit import inlined, inner
from .lanes import WIDTH, Lanes, Rows, conj, maximum, splat, swap_1, swap_2, swap_4, swap_8
from .rows import read
from .structs import Complexes, ComplexRows, Floats, Int, Ints, RealRows, address_of, call

# What a term is asked for: its value at theta = 0; its value and its scaled gradient; or that
# gradient at the sharpness among the controls, or its move if its slot says so.
REFERENCE, GRADIENT, STEERED = range(3)
# The first controls of a predictor's step, as ``design.controls`` has them.
SIZE, MOMENTUM, SHARPNESS, GAINS = range(4)
# What a perturbation is asked to do: take in new symbols; write to ``signal`` the symbols that a
# theta gives; turn the gradient for those into ``slopes``; project a theta in place; or take one
# from the user's units to those of ``symbols``, or back.
BIND, APPLY, PULL_BACK, PROJECT, TO_NORMALISED, FROM_NORMALISED = range(6)


class Work(NamedTuple):
    """The state of one group of blocks. Sizes in brackets are in units of ``rows``."""

    n: Int
    rows: Int  # that one block takes
    components: Int  # real numbers in each symbol's perturbation
    size: Int  # real rows in a block's perturbation
    perturbation: Int  # the address of its kernel, which takes the work, some rows and an action
    spread: Int
    unit: Int  # the blocks that all groups hold together
    group_count: Int
    groups: Ints  # the address of each one's Work
    start: Int  # this group's first block, within the unit
    capacity: Int  # and how many it holds
    train: Int  # whether the unit is a train
    members: RealRows  # one row: 1 in the lanes that hold a block of the train, and else 0
    sets: Int  # of samples, in signal
    in_time: Int  # whether a term writes to the first set of time_slope
    in_frequency: Int  # and to spectrum_slope
    term_count: Int
    terms: Ints  # the address of each Slot
    transform: Int  # the address of the FFT
    pass_count: Int
    passes: Ints  # each one's radix, gap, and the address of its twiddles
    weave: Complexes  # the twiddles between the rows' transform and the lanes'
    stages: Complexes  # the signs and then the twiddles of the lanes' transform
    synthesis: Int  # the address of the way from symbols to samples and back: the FFT, or a matrix
    # The rows of its adjoint, and then its own: where each starts, and its columns and entries.
    starts: Ints
    columns: Ints
    entries: Complexes
    product: ComplexRows  # [1]
    places: Ints  # where each subcarrier lies
    pre_chirp: Complexes
    post_chirp: Complexes  # with the inverse DFT's 1 / sqrt(n)
    delays: Complexes  # [sets]: the pulse's filter for each set, over n
    symbols: ComplexRows  # [1]: pre-chirped, at unit mean power
    perturbed: ComplexRows  # [1]: the same after rotations; also room to stage blocks
    # [sets]: the samples, then each set between them. A pulse that also changes the signal at the
    # samples' own times has one more set for those, which comes second.
    signal: ComplexRows
    spectrum: ComplexRows  # [1]: of the samples, unnormalised
    # The gradients for those two. With one writer, each lies in the place of what it is for.
    time_slope: ComplexRows
    spectrum_slope: ComplexRows
    given_bounds: RealRows  # [1]: the problem's; below zero on a reserved subcarrier
    bounds: RealRows  # [1]: those for these symbols; with rotations, the same rows
    slopes: RealRows  # [components]: the gradient for it, which takes the place of the signal
    on_samples: Ints  # one word: whether symbols, and so theta, have been modulated already
    region: RealRows  # three rows, for the perturbation's own use
    rms: RealRows  # one row: the amplitude that the blocks really have
    amplitudes: RealRows  # one row: the same, but 0 for a silent block, where that is 1
    weights: RealRows  # these four have one row for each term
    references: RealRows
    values: RealRows
    scales: RealRows  # of the gradients
    controls: RealRows  # of the predictor's present step
    control_slopes: RealRows  # in a backward pass, the gradients for their logarithms
    spare: RealRows  # for the solver or the predictor
    tape: RealRows  # for the predictor's backward pass
    # The addresses of two more views of this memory, each with some of the terms: those that a
    # predictor asks first, and those whose moves look ahead. The second is 0 if it has none.
    early: Int
    late: Int


class Slot(NamedTuple):
    """A term's own part of the work space."""

    evaluate: Int  # the address of its kernel, which takes the work, this slot, and a mode
    helper: Int  # and of another such, if it has one
    oversampling: Int
    first: Int  # the row of the work's signal at which its sets begin
    signal: ComplexRows  # those sets, and their part of time_slope
    time_slope: ComplexRows
    behind: Int  # the address of the slot of a stage that reads this one's outputs, or 0
    adds_in_time: Int  # whether an earlier term has written to that part
    adds_in_frequency: Int
    numbers: Floats
    table: Complexes
    scratch: ComplexRows  # All groups have the same.
    kept: ComplexRows  # Each has its own.
    value: RealRows  # one row each
    scale: RealRows
    move: Int  # the row of its move's first control, or 0 if it gives its gradient
    alert: Ints  # one word: set it to have the term's warning shown


work_at, slot_at = structs.pointer_to(Work), structs.pointer_to(Slot)


@inlined
def group_of(work: Work, index: int) -> Work:
    """Return one of the unit's groups."""
    return work_at(work.groups[index])


@inlined
def fft(work: Work, z: Rows) -> None:
    """Transform one block's rows in place."""
    call(work.transform, address_of(work), address_of(z), 0)


@inlined
def ifft(work: Work, z: Rows) -> None:
    """Apply the adjoint of :func:`fft`."""
    call(work.transform, address_of(work), address_of(z), 1)


@inlined
def to_samples(work: Work, z: Rows) -> None:
    """Apply the modulator between its two chirps, in place."""
    call(work.synthesis, address_of(work), address_of(z), 1)


@inlined
def from_samples(work: Work, z: Rows) -> None:
    """Apply the adjoint of :func:`to_samples`."""
    call(work.synthesis, address_of(work), address_of(z), 0)


@inlined
def perturb(work: Work, rows: Rows, action: int) -> None:
    """Have the perturbation act on the rows of a theta, or of its gradient."""
    call(work.perturbation, address_of(work), address_of(rows), action)


@inlined
def bound_at(work: Work, row: int) -> Lanes:
    """Return the bound of one of theta's real rows."""
    return work.bounds[row >> (work.components - 1)]


@inlined
def at(work: Work, table: Complexes, row: int) -> Lanes:
    """Return the entries of a table that belong to a row."""
    return read(table, row * WIDTH) if work.spread else splat(table[row])


@inner
def modulate(work: Work, z: Rows) -> None:
    """Take pre-chirped symbols to their samples, in place."""
    to_samples(work, z)
    for k in range(work.rows):
        z[k] = z[k] * at(work, work.post_chirp, k)


@inner
def demodulate(work: Work, z: Rows) -> None:
    """Undo :func:`modulate`."""
    for k in range(work.rows):
        z[k] = z[k] * conj(at(work, work.post_chirp, k))
    from_samples(work, z)


@inlined
def deposit(slope: Rows, row: int, gradient: Lanes, adds: int) -> None:
    """Write a term's gradient, or add it to that of the terms before."""
    slope[row] = slope[row] + gradient if adds else gradient


@inlined
def copy(target: Rows, source: Rows, count: int) -> None:
    """Copy so many rows."""
    for k in range(count):
        target[k] = source[k]


@inlined
def block_sum(work: Work, total: Lanes) -> Lanes:
    """Complete a sum down the rows to one over each block."""
    return lane_sum(total) if work.spread else total


@inlined
def block_max(work: Work, highest: Lanes) -> Lanes:
    """Complete a maximum down the rows to one over each block."""
    return lane_max(highest) if work.spread else highest


@inlined
def train_sum(group: Work, values: Lanes) -> Lanes:
    """Return a group's part of the sum over its train. Blocks on their own keep their values."""
    return lane_sum(values * group.members[0]) if group.train else values


@inlined
def lane_sum(total: Lanes) -> Lanes:
    """Return the sum of all lanes in each."""
    total += swap_8(total)
    total += swap_4(total)
    total += swap_2(total)
    return total + swap_1(total)


@inlined
def lane_max(highest: Lanes) -> Lanes:
    """Return the largest of all lanes in each."""
    highest = maximum(highest, swap_8(highest))
    highest = maximum(highest, swap_4(highest))
    highest = maximum(highest, swap_2(highest))
    return maximum(highest, swap_1(highest))
