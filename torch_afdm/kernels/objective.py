"""The objective and its gradient, for one unit at a time, whatever its terms.

An evaluation is :func:`synthesise`, then :func:`backpropagate`, which fills ``work.slopes``.
"""

from .batch import Blocks, store, store_signal
from .jit import expanded, inlined, inner
from .lanes import Lanes, Rows, conj, maximum, splat
from .rows import after
from .structs import address_of, call
from .work import (
    APPLY,
    GRADIENT,
    PULL_BACK,
    REFERENCE,
    Work,
    at,
    deposit,
    fft,
    from_samples,
    group_of,
    ifft,
    perturb,
    slot_at,
    to_samples,
    train_sum,
)

# As ``design.objective`` has it.
REFERENCE_FLOOR = 1e-8


@inner
def set_references(work: Work) -> None:
    """Synthesise theta = 0 in each group, and take each term's reference value there."""
    for index in range(work.group_count):
        synthesise(group_of(work, index), work.spare, False)
    for index in range(work.group_count):
        group = group_of(work, index)
        measure(group, REFERENCE)
        for term in range(group.term_count):
            group.references[term] = group.values[term]
            group.scales[term] = unit_scale(group, term)


@inlined
def unit_scale(work: Work, term: int) -> Lanes:
    """Return a term's weight over its reference value."""
    return work.weights[term] / maximum(work.references[term], REFERENCE_FLOOR)


@inner
def evaluate(work: Work, place: int) -> Lanes:
    """Return the objective, and leave its gradient in each group's ``slopes``.

    Each group has its theta at that ``place`` among its spare rows.
    """
    for index in range(work.group_count):
        group = group_of(work, index)
        synthesise(group, after(group.spare, place), True)
    value = splat(1)
    for index in range(work.group_count):
        group = group_of(work, index)
        backpropagate(group, after(group.spare, place))
        for term in range(group.term_count):
            change = group.values[term] - group.references[term]
            if group.train:
                value += train_sum(group, group.scales[term] * change)
            else:
                value += group.scales[term] * change
    return value


@inner
def synthesise(work: Work, theta: Rows, applied: bool) -> None:
    """Make all that the terms read: for ``theta`` if ``applied``, else for 0."""
    signal, spectrum = work.signal, work.spectrum
    if _modulate(work, theta, applied):
        for k in range(work.rows):
            signal[k] = spectrum[k] = signal[k] * at(work, work.post_chirp, k)
    else:
        for k in range(work.rows):
            spectrum[k] = signal[k]
    analyse(work)


@inner
def analyse(work: Work) -> None:
    """Make the rest that the terms read, once both signal and spectrum hold the samples."""
    rows, spectrum = work.rows, work.spectrum
    if work.in_frequency or work.sets > 1:
        fft(work, spectrum)
    for start in range(rows, work.sets * rows, rows):
        between = after(work.signal, start)
        for m in range(rows):
            between[m] = spectrum[m] * at(work, work.delays, start + m)
        ifft(work, between)


@inner
def backpropagate(work: Work, theta: Rows) -> None:
    """Have each term add its scaled gradient, and run :func:`synthesise` backwards on their sum."""
    measure(work, GRADIENT)
    collect(work)
    to_symbols(work, work.signal, False)
    perturb(work, theta, PULL_BACK)


@inner
def collect(work: Work) -> None:
    """Take the gradients that the terms have left back to the samples."""
    rows, in_frequency = work.rows, work.spectrum_slope
    spectral = work.in_frequency
    for start in range(rows, work.sets * rows, rows):
        between = after(work.time_slope, start)
        fft(work, between)
        for m in range(rows):
            deposit(in_frequency, m, between[m] * conj(at(work, work.delays, start + m)), spectral)
        spectral = 1
    if spectral:
        ifft(work, in_frequency)


@inlined
def collected(work: Work, row: int) -> Lanes:
    """Return a row of the gradient for the samples, after :func:`collect`."""
    if not work.in_time:
        return work.spectrum_slope[row]
    if work.in_frequency or work.sets > 1:
        return work.time_slope[row] + work.spectrum_slope[row]
    return work.time_slope[row]


@inner
def to_symbols(work: Work, earlier: Rows, adds: bool) -> None:
    """Take what was collected, and any ``earlier``, to the symbols. It ends in ``work.signal``."""
    direct = work.on_samples[0]
    for k in range(work.rows):
        gradient = collected(work, k) + earlier[k] if adds else collected(work, k)
        work.signal[k] = gradient if direct else gradient * conj(at(work, work.post_chirp, k))
    if not direct:
        from_samples(work, work.signal)


@inner
def write_results(work: Work, batch: Blocks, first: int, place: int) -> None:
    """Write each group's perturbation, from that place among its spare rows, or its blocks."""
    for index in range(work.group_count):
        group = group_of(work, index)
        _write_result(group, batch, first + group.start, after(group.spare, place))


@expanded
def _write_result(work: Work, batch: Blocks, first: int, theta: Rows) -> None:
    if not batch.modulate:
        store(work, batch, first, theta)
        return
    unchirped = _modulate(work, theta, True)
    signal = work.signal
    for k in range(work.rows):
        sample = signal[k] * at(work, work.post_chirp, k) if unchirped else signal[k]
        signal[k] = sample * work.rms[0]
    store_signal(work, batch, first)


@inner
def _modulate(work: Work, theta: Rows, applied: bool) -> bool:
    """Make the samples, and tell whether they still lack their last chirp."""
    if applied:
        perturb(work, theta, APPLY)
    else:
        for m in range(work.rows):
            work.perturbed[m] = work.signal[m] = work.symbols[m]
    if work.on_samples[0]:
        return False
    to_samples(work, work.signal)
    return True


@inlined
def measure(work: Work, mode: int) -> None:
    """Have each term write its value, and unless that is a reference, add its gradient."""
    for term in range(work.term_count):
        call(slot_at(work.terms[term]).evaluate, address_of(work), work.terms[term], mode)
