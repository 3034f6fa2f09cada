"""The predictor's steps, backwards."""

from typing import NamedTuple

from ..batch import Blocks, fetch, load, store_rows
from ..elementary import dot, power
from ..jit import entry, inlined, inner
from ..lanes import WIDTH, Lanes, Rows, conj, pair, splat, sqrt, where
from ..network import Network, decode, feature_count
from ..objective import analyse, collect, collected, measure, synthesise, to_symbols, unit_scale
from ..predictor import (
    AHEAD,
    EARLIER,
    RECORDED,
    SAMPLES,
    SLOPES,
    VELOCITY,
    momentum_of,
    record_of,
    recorded,
    state_of,
    unroll,
)
from ..rows import after, as_real, floats
from ..structs import address_of, call, complex_rows_at, floats_at, real_rows_at
from ..work import (
    GAINS,
    GRADIENT,
    MOMENTUM,
    SIZE,
    Work,
    at,
    block_sum,
    bound_at,
    copy,
    demodulate,
    modulate,
    slot_at,
    work_at,
)
from .network import for_reference, undo_decoding, undo_encoding, weight_count
from .tape import APPLICATION, BLOCKS, PROJECTION, PULL_BACK, UNITS, gradients_of


class Request(NamedTuple):
    """What a backward pass needs beside the blocks."""

    network: Network
    region: int  # the address of its ``undo``
    limited: int  # whether a gradient may not grow from step to step
    d_theta: int  # the address of [blocks, n]
    d_weights: int  # the address of [tasks, weights], for each task's sum
    task_blocks: int


def tape_rows(rows: int, sets: int, terms: int, steps: int, width: int, weights: int) -> int:
    """Return the number of rows for the gradients, the steps' records, and the network's sums."""
    blocks = BLOCKS + sets + RECORDED * steps
    return 1 + 2 * rows * blocks + terms + width + 1 + 2 * weights


@entry
def differentiate(address: int, batch: Blocks, request: Request) -> bool:
    """Fill the batch's results with the gradient for the symbols, and sum that for the weights."""
    work, network = work_at(address), request.network
    d, weights = gradients_of(work), weight_count(network)
    records = address_of(after(d.signal, work.sets * work.rows))
    d_levels = real_rows_at(record_of(work, records, network.steps))
    d_weights = after(d_levels, work.term_count + network.width + 1)
    sums = after(d_weights, weights)
    _clear(d_weights, 2 * weights)
    count = work.unit
    for first in range(batch.first, batch.stop, work.unit):
        if batch.stop - first < count:  # Its last lanes repeat a block, which must count once.
            copy(sums, d_weights, weights)
            _clear(d_weights, weights)
            count = batch.stop - first
        if not load(work, batch, first, work.spare):
            return False
        unroll(work, network, False, records)
        _clear(work.tape, 1 + 2 * work.rows * BLOCKS)
        _clear(d_levels, work.term_count + network.width + 1)
        start = request.d_theta + 4 * work.components * work.n * first
        fetch(work, start, count, work.components, d.theta)
        _undo_steps(work, request, records, d_levels, d_weights)
        _undo_references(work, d_levels)
        _undo_normalising(work)
        store_rows(work, batch, first, 2, as_real(d.symbols))
    result = floats_at(request.d_weights + 4 * weights * (batch.first // request.task_blocks))
    for i in range(weights):
        for lane in range(WIDTH):
            last = floats(d_weights)[i * WIDTH + lane] if lane < count else 0.0
            result[i] += floats(sums)[i * WIDTH + lane] + last
    return True


@inner
def _undo_steps(
    work: Work, request: Request, records: int, d_levels: Rows, d_weights: Rows
) -> None:
    network, d, features = request.network, gradients_of(work), state_of(work).features
    state, d_state = after(features, feature_count(network)), after(d_levels, work.term_count)
    call(request.region, address_of(work), records, UNITS)
    yardstick = _norm(work, d.theta)
    for term in range(work.term_count):
        work.scales[term] = unit_scale(work, term)
    for step in range(network.steps - 1, -1, -1):
        record = record_of(work, records, step)
        decode(work, network, step, features)
        _clear(work.control_slopes, network.controls)
        if request.limited:
            norm = _norm(work, d.theta)
            shrink = where(norm > yardstick, yardstick / norm, 1)
            for m in range(work.size):
                d.theta[m] = d.theta[m] * shrink
        call(request.region, address_of(work), record, PROJECTION)
        _undo_advance(work, network, record)
        call(request.region, address_of(work), record, PULL_BACK)
        _undo_moves(work, network, record)
        call(request.region, address_of(work), record, APPLICATION)
        undo_decoding(work, network, step, state, d_state, d_weights)
        for term in range(work.term_count):
            d_levels[term] -= work.values[term]
    undo_encoding(work, network, features, d_state, d_levels, d_weights)


@inner
def _undo_advance(work: Work, network: Network, record: int) -> None:
    """Take the gradient for the unprojected theta to the slopes and the earlier velocity."""
    d, momentum = gradients_of(work), momentum_of(work, network)
    slopes = real_rows_at(recorded(work, record, SLOPES))
    velocity = real_rows_at(recorded(work, record, VELOCITY))
    energy, d_size, d_momentum = splat(0), splat(0), splat(0)
    for m in range(work.size):
        gradient = slopes[m] * bound_at(work, m)
        d.velocity[m] += d.theta[m] * bound_at(work, m)
        energy += gradient * gradient
        d_size -= d.velocity[m] * gradient
        d_momentum += d.velocity[m] * velocity[m]
    norm = 1 + work.n * block_sum(work, energy)
    size = work.controls[SIZE] * work.n / sqrt(norm)
    d_size = block_sum(work, d_size) * size
    work.control_slopes[SIZE] = d_size
    work.control_slopes[MOMENTUM] = block_sum(work, d_momentum) * momentum * (1 - momentum)
    for m in range(work.size):
        bound = bound_at(work, m)
        d.slopes[m] = 0 - bound * (
            size * d.velocity[m] + slopes[m] * bound * d_size * work.n / norm
        )
        d.velocity[m] = momentum * d.velocity[m]


@inner
def _undo_moves(work: Work, network: Network, record: int) -> None:
    """Take the gradient for the moves' sum to the perturbed symbols."""
    d, early = gradients_of(work), work_at(work.early)
    d_samples = state_of(work).earlier  # Those rows are free by now.
    for k in range(work.rows):
        d_samples[k] = pair(0, 0)
    if not work.on_samples[0]:
        modulate(work, d.moves)
    if work.late:
        _undo_terms(work_at(work.late), recorded(work, record, AHEAD), d_samples)
        _undo_look_ahead(work, network, record, d_samples)
    if early.term_count:
        _undo_terms(early, recorded(work, record, SAMPLES), d_samples)
    if not work.on_samples[0]:
        demodulate(work, d_samples)
    for m in range(work.rows):
        d.perturbed[m] += d_samples[m]


@inner
def _undo_terms(view: Work, samples: int, d_samples: Rows) -> None:
    """Add the gradient for the samples that a view's terms saw. Each leaves its scale's too."""
    d = gradients_of(view)
    _show(view, d.moves)
    copy(d.signal, view.signal, view.sets * view.rows)
    copy(d.spectrum, view.spectrum, view.rows)
    _show(view, complex_rows_at(samples))
    for term in range(view.term_count):
        call(slot_at(view.terms[term]).helper, address_of(view), view.terms[term], 0)
    collect(view)
    for k in range(view.rows):
        d_samples[k] += collected(view, k)


@inlined
def _show(view: Work, samples: Rows) -> None:
    for k in range(view.rows):
        view.signal[k] = view.spectrum[k] = samples[k]
    analyse(view)


@inner
def _undo_look_ahead(work: Work, network: Network, record: int, d_samples: Rows) -> None:
    """Turn the gradient for the samples ahead into those for the samples and the earlier moves."""
    d, state, place = gradients_of(work), state_of(work), GAINS + network.steered
    samples = complex_rows_at(recorded(work, record, SAMPLES))
    earlier = complex_rows_at(recorded(work, record, EARLIER))
    energy, d_ahead, d_back = splat(0), splat(0), splat(0)
    for k in range(work.rows):
        energy += power(earlier[k])
        d_ahead -= dot(d_samples[k], earlier[k])
        d_back -= dot(d_samples[k], samples[k] - state.origin[k])
    reach = work.n * state.widest[0] * state.widest[0]
    norm = 1 + reach * block_sum(work, energy)
    ahead, back = work.controls[place] * reach / sqrt(norm), work.controls[place + 1]
    d_ahead = block_sum(work, d_ahead) * ahead
    work.control_slopes[place] = d_ahead
    work.control_slopes[place + 1] = block_sum(work, d_back) * back
    for k in range(work.rows):
        d.moves[k] -= d_samples[k] * ahead + earlier[k] * (d_ahead * reach / norm)
        d.origin[k] += d_samples[k] * back
        d_samples[k] = d_samples[k] * (1 - back)


@inner
def _undo_references(work: Work, d_levels: Rows) -> None:
    """Add what reaches the symbols through the unperturbed samples."""
    d = gradients_of(work)
    for term in range(work.term_count):
        work.scales[term] = for_reference(work, term, d_levels[term])
    synthesise(work, work.spare, False)
    measure(work, GRADIENT)
    collect(work)
    to_symbols(work, d.origin, True)
    for m in range(work.rows):
        d.symbols[m] += work.signal[m]


@inner
def _undo_normalising(work: Work) -> None:
    """Take the gradient for symbols of unit power to those that the user gave."""
    d, symbols = gradients_of(work), work.symbols
    outwards, energy = splat(0), splat(0)
    for m in range(work.rows):
        outwards += dot(d.symbols[m], symbols[m])
        energy += power(symbols[m])
    outwards = (d.rms[0] - block_sum(work, outwards)) * (1 / work.n)
    scale = where(block_sum(work, energy) > 0, 1 / work.rms[0], 0)
    for m in range(work.rows):
        d.symbols[m] = (d.symbols[m] + symbols[m] * outwards) * scale
    if work.on_samples[0]:
        demodulate(work, d.symbols)
    for m in range(work.rows):
        d.symbols[m] = d.symbols[m] * conj(at(work, work.pre_chirp, m))


@inlined
def _norm(work: Work, rows: Rows) -> Lanes:
    total = splat(0)
    for m in range(work.size):
        total += rows[m] * rows[m]
    return sqrt(block_sum(work, total))


@inlined
def _clear(rows: Rows, count: int) -> None:
    for k in range(count):
        rows[k] = splat(0)
