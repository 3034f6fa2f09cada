"""The unrolled predictor on lanes. ``predictors.steps`` defines what it computes."""

from typing import NamedTuple

from .batch import Blocks, load_unit
from .elementary import power
from .jit import entry, expanded, inlined, inner
from .lanes import Lanes, Rows, maximum, pair, splat, sqrt
from .network import Network, decode, encode, network_rows
from .objective import (
    analyse,
    collect,
    collected,
    measure,
    set_references,
    synthesise,
    to_symbols,
    write_results,
)
from .rows import ROW_BYTES, after, as_real
from .structs import address_of, complex_rows_at, real_rows_at
from .work import (
    GAINS,
    MOMENTUM,
    PROJECT,
    PULL_BACK,
    SIZE,
    STEERED,
    Work,
    block_max,
    block_sum,
    bound_at,
    copy,
    group_of,
    perturb,
    work_at,
)

# What a step records for the backward pass. Each has the room of one complex block.
THETA, VELOCITY, SAMPLES, EARLIER, AHEAD, MOVES, SLOPES, UNPROJECTED, RECORDED = range(9)


class State(NamedTuple):
    """The predictor's own rows."""

    theta: Rows
    velocity: Rows
    origin: Rows  # the unperturbed samples
    earlier: Rows  # the sum of the moves that do not look ahead
    widest: Rows  # one row: each block's widest bound
    features: Rows


def spare_rows(size: int, width: int, steered: int) -> int:
    """Return the number of rows that the predictor needs beside the objective's."""
    return 6 * size + 1 + network_rows(width, steered)


@entry
def predict(address: int, batch: Blocks, network: Network) -> bool:
    """Fill the batch's results. Tell whether the symbols were all finite."""
    work = work_at(address)
    for first in range(batch.first, batch.stop, work.unit):
        if not load_unit(work, batch, first):
            return False
        unroll(work, network, batch.theta0 != 0, 0)
        write_results(work, batch, first, 0)
    return True


@inlined
def state_of(work: Work) -> State:
    return State(
        theta=work.spare,
        velocity=after(work.spare, work.size),
        origin=complex_rows_at(address_of(after(work.spare, 2 * work.size))),
        earlier=complex_rows_at(address_of(after(work.spare, 4 * work.size))),
        widest=after(work.spare, 6 * work.size),
        features=after(work.spare, 6 * work.size + 1),
    )


@inner
def unroll(work: Work, network: Network, warm: bool, records: int) -> None:
    """Take all steps of a unit that is loaded. ``records`` is their address, or 0 for none."""
    set_references(work)
    for index in range(work.group_count):
        _begin(group_of(work, index), network, warm)
    for step in range(network.steps):
        for index in range(work.group_count):
            group = group_of(work, index)
            decode(group, network, step, state_of(group).features)
            if step or warm:  # Else the work space still holds the unperturbed signal.
                synthesise(work_at(group.early), group.spare, True)
        record = record_of(work, records, step) if records else 0
        for index in range(work.group_count):
            _step(group_of(work, index), network, record)


@expanded
def _begin(work: Work, network: Network, warm: bool) -> None:
    state, widest = state_of(work), splat(0)
    for m in range(work.rows):
        widest = maximum(work.bounds[m], widest)
    state.widest[0] = block_max(work, widest)
    encode(work, network, warm, state.widest[0], state.features)
    for m in range(work.size):
        state.velocity[m] = splat(0)
    copy(state.origin, work.signal, work.rows if work.late else 0)


@expanded
def _step(work: Work, network: Network, record: int) -> None:
    """Move a group that is synthesised, and whose controls are set."""
    state, early = state_of(work), work_at(work.early)
    _note(work, record, THETA, state.theta, work.size)
    _note(work, record, VELOCITY, state.velocity, work.size)
    _note(work, record, SAMPLES, as_real(work.signal), 2 * work.rows)
    measure(early, STEERED)
    collect(early)
    if work.late:
        late = work_at(work.late)
        _look_ahead(early, network, state)
        _note(work, record, EARLIER, as_real(state.earlier), 2 * work.rows)
        _note(work, record, AHEAD, as_real(work.signal), 2 * work.rows)
        analyse(late)
        measure(late, STEERED)
        collect(late)
        to_symbols(late, state.earlier, True)
    else:
        to_symbols(early, state.earlier, False)
    _note(work, record, MOVES, as_real(work.signal), 2 * work.rows)
    perturb(work, state.theta, PULL_BACK)
    _note(work, record, SLOPES, work.slopes, work.size)
    _advance(work, network, state)
    _note(work, record, UNPROJECTED, state.theta, work.size)
    perturb(work, state.theta, PROJECT)


@inlined
def record_of(work: Work, records: int, step: int) -> int:
    """Return the address of a step's record."""
    return records + step * RECORDED * 2 * work.rows * ROW_BYTES


@inlined
def recorded(work: Work, record: int, item: int) -> int:
    """Return the address of an item in a record."""
    return record + item * 2 * work.rows * ROW_BYTES


@inlined
def momentum_of(work: Work, network: Network) -> Lanes:
    """Return the share of the velocity that a step keeps."""
    momentum = work.controls[MOMENTUM]
    has_moves = network.controls > GAINS + network.steered
    return momentum / (1 + momentum) if has_moves else momentum


@inlined
def _note(work: Work, record: int, item: int, rows: Rows, count: int) -> None:
    if record:
        copy(real_rows_at(recorded(work, record, item)), rows, count)


@inlined
def _look_ahead(early: Work, network: Network, state: State) -> None:
    """Keep the sum of the early terms' moves, and make the samples that the late ones see."""
    controls = after(early.controls, GAINS + network.steered)
    ahead, back = controls[0], controls[1]
    signal, earlier = early.signal, state.earlier
    energy = splat(0)
    for k in range(early.rows):
        earlier[k] = collected(early, k) if early.term_count else pair(0, 0)
        energy += power(earlier[k])
    reach = early.n * state.widest[0] * state.widest[0]
    ahead = ahead * reach / sqrt(1 + reach * block_sum(early, energy))
    for k in range(early.rows):
        sample = signal[k] - (signal[k] - state.origin[k]) * back - earlier[k] * ahead
        signal[k] = early.spectrum[k] = sample


@inlined
def _advance(work: Work, network: Network, state: State) -> None:
    theta, velocity, momentum = state.theta, state.velocity, momentum_of(work, network)
    energy = splat(0)
    for m in range(work.size):
        gradient = work.slopes[m] * bound_at(work, m)
        energy += gradient * gradient
    size = work.controls[SIZE] * work.n / sqrt(1 + work.n * block_sum(work, energy))
    for m in range(work.size):
        bound = bound_at(work, m)
        velocity[m] = momentum * velocity[m] - size * (work.slopes[m] * bound)
        theta[m] = theta[m] + bound * velocity[m]
