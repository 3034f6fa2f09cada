"""Offsets within a spherical cap."""

from typing import NamedTuple

from ..elementary import dot, power
from ..jit import inlined, linked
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
    demodulate,
    modulate,
    work_at,
)

COMPONENTS = 2
# As ``regions`` has them.
TINY, FAR_SIDE = 1e-20, 0.01
# The rows of ``work.region``.
PER_ENERGY, RIM = range(2)


@linked
def act(address: int, rows: int, action: int) -> None:
    work, theta = work_at(address), complex_rows_at(rows)
    if action == BIND:
        # If all symbols may move, the cap looks the same behind a unitary map. Steps that stay
        # among the samples save two of their four transforms.
        work.on_samples[0] = bind_cap(work)
        _modulate(work, work.symbols)
    elif action == APPLY:
        apply(work, theta)
    elif action == PULL_BACK:
        _pull_back(work, theta)
    elif action == PROJECT:
        project(work, theta)
    else:
        convert(work, theta, action)


@inlined
def apply(work: Work, theta: Rows) -> None:
    """Write the perturbed symbols to ``work.signal``."""
    for m in range(work.rows):
        work.signal[m] = work.symbols[m] + theta[m]


@inlined
def convert(work: Work, theta: Rows, action: int) -> None:
    """Take offsets from the user's units to those of the symbols, or back."""
    if action == TO_NORMALISED:
        for m in range(work.rows):
            theta[m] = theta[m] * at(work, work.pre_chirp, m) * (1 / work.rms[0])
        _modulate(work, theta)
    else:
        _demodulate(work, theta)
        for m in range(work.rows):
            theta[m] = theta[m] * conj(at(work, work.pre_chirp, m)) * work.rms[0]


@inlined
def bind_cap(work: Work) -> bool:
    """Set the cap up for new symbols. Tell whether all of them may move."""
    energy, chord, least = splat(0), splat(0), splat(1)
    for m in range(work.rows):
        re, im = real(work.symbols[m]), imag(work.symbols[m])
        bound = work.bounds[m] = where(absolute(re) + absolute(im) > 0, work.given_bounds[m], 0)
        energy += where(bound > 0, power(work.symbols[m]), 0)
        chord, least = maximum(bound, chord), minimum(bound, least)
    chord = block_max(work, chord)
    work.region[PER_ENERGY] = 1 / maximum(block_sum(work, energy), TINY)
    work.region[RIM] = chord * sqrt(1 - 0.25 * chord * chord)
    return not any_lane(least <= 0)


@inlined
def _modulate(work: Work, z: Rows) -> None:
    """Take pre-chirped symbols to their samples, if the steps are taken there."""
    if work.on_samples[0]:
        modulate(work, z)


@inlined
def _demodulate(work: Work, z: Rows) -> None:
    if work.on_samples[0]:
        demodulate(work, z)


@inlined
def _pull_back(work: Work, theta: Rows) -> None:
    symbols = work.symbols
    slopes = complex_rows_at(address_of(work.slopes))
    outwards = splat(0)
    for m in range(work.rows):
        outwards += where(work.bounds[m] > 0, dot(symbols[m] + theta[m], slopes[m]), 0)
    outwards = block_sum(work, outwards) * work.region[PER_ENERGY]
    for m in range(work.rows):
        slopes[m] = slopes[m] - (symbols[m] + theta[m]) * outwards


class Projection(NamedTuple):
    """The numbers that project an offset. All but the length are relative to the symbols."""

    along: Lanes
    length: Lanes
    sideways: Lanes
    forwards: Lanes
    on_sphere: Lanes
    scale: Lanes  # of the offset
    sine_squared: Lanes
    back: Lanes  # the share of the symbols that is then subtracted


@inlined
def projection(work: Work, theta: Rows) -> Projection:
    """The offsets of the symbols that may not move must be zero already."""
    per_energy, rim = work.region[PER_ENERGY], work.region[RIM]
    along, length = splat(0), splat(0)
    for m in range(work.rows):
        along += dot(work.symbols[m], theta[m])
        length += power(theta[m])
    along, length = block_sum(work, along) * per_energy, block_sum(work, length)
    sideways = maximum(length * per_energy - along * along, 0)
    forwards = maximum(1 + along, -FAR_SIDE * along)
    on_sphere = rim * rim * (forwards * forwards + sideways)
    scale = rim / sqrt(maximum(maximum(on_sphere, sideways), TINY))
    sine_squared = minimum(scale * scale * sideways, 1)
    return Projection(
        along=along,
        length=length,
        sideways=sideways,
        forwards=forwards,
        on_sphere=on_sphere,
        scale=scale,
        sine_squared=sine_squared,
        back=scale * along + sine_squared / (1 + sqrt(1 - sine_squared)),
    )


@inlined
def project(work: Work, theta: Rows) -> None:
    """Replace offsets by the nearest within the cap."""
    found = projection(work, theta)
    for m in range(work.rows):
        back = where(work.bounds[m] > 0, found.back, 0)
        theta[m] = theta[m] * found.scale - work.symbols[m] * back
    finite = found.length < 1e38  # NaN is not.
    for k in range(work.size if any_lane(negate(finite)) else 0):
        as_real(theta)[k] = where(finite, as_real(theta)[k], 0)
