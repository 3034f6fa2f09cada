"""Offsets within a spherical cap."""

from ..elementary import power
from ..jit import inlined, inner, linked
from ..lanes import (
    Lanes,
    Rows,
    absolute,
    any_lane,
    conj,
    imag,
    maximum,
    minimum,
    negate,
    real,
    splat,
    sqrt,
    where,
)
from ..rows import as_real
from ..structs import address_of, complex_rows_at
from ..work import (
    APPLY,
    BIND,
    PROJECT,
    PULL_BACK,
    TO_NORMALISED,
    Work,
    at,
    block_max,
    block_sum,
    fft,
    ifft,
    work_at,
)

COMPONENTS = 2
# As ``regions`` has them.
_TINY, _FAR_SIDE = 1e-20, 0.01
# The rows of ``work.region``.
_PER_ENERGY, _RIM = range(2)


@linked
def act(address: int, rows: int, action: int) -> None:
    work, theta = work_at(address), complex_rows_at(rows)
    if action == BIND:
        _bind(work)
    elif action == APPLY:
        for m in range(work.rows):
            work.signal[m] = work.symbols[m] + theta[m]
    elif action == PULL_BACK:
        _pull_back(work, theta)
    elif action == PROJECT:
        _project(work, theta)
    elif action == TO_NORMALISED:
        for m in range(work.rows):
            theta[m] = theta[m] * at(work, work.pre_chirp, m) * (1 / work.rms[0])
        _modulate(work, theta)
    else:
        _demodulate(work, theta)
        for m in range(work.rows):
            theta[m] = theta[m] * conj(at(work, work.pre_chirp, m)) * work.rms[0]


@inlined
def _bind(work: Work) -> None:
    energy, chord, least = splat(0), splat(0), splat(1)
    for m in range(work.rows):
        re, im = real(work.symbols[m]), imag(work.symbols[m])
        bound = work.bounds[m] = where(absolute(re) + absolute(im) > 0, work.given_bounds[m], 0)
        energy += where(bound > 0, power(work.symbols[m]), 0)
        chord, least = maximum(bound, chord), minimum(bound, least)
    chord = block_max(work, chord)
    work.region[_PER_ENERGY] = 1 / maximum(block_sum(work, energy), _TINY)
    work.region[_RIM] = chord * sqrt(1 - 0.25 * chord * chord)
    # If all symbols may move, the cap looks the same behind a unitary map. Steps that stay among
    # the samples save two of their four transforms.
    work.on_samples[0] = not any_lane(least <= 0)
    _modulate(work, work.symbols)


@inner
def _modulate(work: Work, z: Rows) -> None:
    """Take pre-chirped symbols to their samples, if the steps are taken there."""
    if work.on_samples[0]:
        ifft(work, z)
        for k in range(work.rows):
            z[k] = z[k] * at(work, work.post_chirp, k)


@inlined
def _demodulate(work: Work, z: Rows) -> None:
    if work.on_samples[0]:
        for k in range(work.rows):
            z[k] = z[k] * conj(at(work, work.post_chirp, k))
        fft(work, z)


@inlined
def _pull_back(work: Work, theta: Rows) -> None:
    symbols = work.symbols
    slopes = complex_rows_at(address_of(work.slopes))
    outwards = splat(0)
    for m in range(work.rows):
        outwards += where(work.bounds[m] > 0, _dot(symbols[m] + theta[m], slopes[m]), 0)
    outwards = block_sum(work, outwards) * work.region[_PER_ENERGY]
    for m in range(work.rows):
        slopes[m] = slopes[m] - (symbols[m] + theta[m]) * outwards


@inlined
def _project(work: Work, theta: Rows) -> None:
    """The offsets of the symbols that may not move must be zero already."""
    symbols, per_energy, rim = work.symbols, work.region[_PER_ENERGY], work.region[_RIM]
    along, length = splat(0), splat(0)
    for m in range(work.rows):
        along += _dot(symbols[m], theta[m])
        length += power(theta[m])
    along = block_sum(work, along) * per_energy
    sideways = maximum(block_sum(work, length) * per_energy - along * along, 0)
    forwards = maximum(1 + along, -_FAR_SIDE * along)
    on_sphere = rim * rim * (forwards * forwards + sideways)
    scale = rim / sqrt(maximum(maximum(on_sphere, sideways), _TINY))
    sine_squared = minimum(scale * scale * sideways, 1)
    back = scale * along + sine_squared / (1 + sqrt(1 - sine_squared))
    for m in range(work.rows):
        theta[m] = theta[m] * scale - symbols[m] * where(work.bounds[m] > 0, back, 0)
    finite = block_sum(work, length) < 1e38  # NaN is not.
    for k in range(work.size if any_lane(negate(finite)) else 0):
        as_real(theta)[k] = where(finite, as_real(theta)[k], 0)


@inlined
def _dot(a: Lanes, b: Lanes) -> Lanes:
    return real(a) * real(b) + imag(a) * imag(b)
