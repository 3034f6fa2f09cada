"""The posterior of each symbol, for a Gaussian mixture over rotated points, and its LLRs.

Each lane holds a symbol. A point's choices are its rotations, and then any draws.
"""

from typing import NamedTuple

from ..elementary import exp, log, power
from ..jit import entry, inlined, inner
from ..lanes import WIDTH, Lanes, Rows, absolute, imag, maximum, pair, real, splat, where
from ..rows import after, as_real, floats
from ..structs import Complexes, ComplexRows, Floats, Int, RealRows, floats_at, pointer_to

NEVER = -3e38  # the log-likelihood of a draw that chose another point


class Mixture(NamedTuple):
    """Sizes, C-ordered arrays with so many symbols on their last axis, and work space."""

    symbols: Int
    bits: Int
    angles: Int
    own_turns: Int  # 0 if one set of rotations serves every symbol
    draws: Int
    points: Complexes  # [2^bits]
    mean: Floats  # complex
    variance: Floats
    turns: Floats  # complex [angles, symbols], or [angles]
    labels: Floats  # [draws, symbols]
    drawn: Floats  # complex [draws, symbols]
    given: ComplexRows  # the mean, and minus the inverse variance
    turn_rows: ComplexRows
    draw_rows: ComplexRows  # each draw's place, and then its label
    choices: RealRows
    scores: RealRows  # of each point
    shifts: ComplexRows  # each point's mean less the point, and then its variance
    sides: ComplexRows  # of each bit's 0 and 1: the highest score, and the likelihood over that
    staged: RealRows


mixture_at = pointer_to(Mixture)


def row_counts(bits: int, angles: int, draws: int) -> dict[str, int]:
    """Return how many real rows each of a mixture's work spaces has."""
    return {
        "given": 4,
        "turn_rows": 2 * angles,
        "draw_rows": 4 * draws,
        "choices": angles + draws,
        "scores": 2**bits,
        "shifts": 4 * 2**bits,
        "sides": 4 * bits,
        "staged": 1,
    }


@entry
def infer(address: int, pseudo_draws: float, scores: int, moments: int, llrs: int) -> bool:
    """Fill those of the results whose address is not 0.

    They are the scores ``[points, symbols]``, the mean's two parts and the variance
    ``[3, symbols]``, and the LLRs ``[symbols, bits]``.
    """
    mixture = mixture_at(address)
    count, bits = mixture.symbols, mixture.bits
    for first in range(0, count, WIDTH):
        score_points(mixture, first, pseudo_draws)
        for p in range((1 << bits) * (scores != 0)):
            put(mixture, after(mixture.scores, p), floats_at(scores), p * count + first, 1, first)
        if moments:
            _find_moments(mixture)
            for k in range(3):
                row = after(as_real(mixture.given), k)
                put(mixture, row, floats_at(moments), k * count + first, 1, first)
        if llrs:
            score_bits(mixture)
            for bit in range(bits):
                zero, one = mixture.sides[2 * bit], mixture.sides[2 * bit + 1]
                mixture.staged[0] = real(one) - real(zero) + log(imag(one) / imag(zero))
                put(mixture, mixture.staged, floats_at(llrs), first * bits + bit, bits, first)
    return True


@inner
def get(mixture: Mixture, row: Rows, source: Floats, start: int, step: int, first: int) -> None:
    """Fill a row for the symbols from ``first``. Lanes past their end repeat the last."""
    last = mixture.symbols - first - 1
    for lane in range(WIDTH):
        floats(row)[lane] = source[start + min(lane, last) * step]


@inner
def put(mixture: Mixture, row: Rows, target: Floats, start: int, step: int, first: int) -> None:
    """Write a row for the symbols from ``first``."""
    for lane in range(min(WIDTH, mixture.symbols - first)):
        target[start + lane * step] = floats(row)[lane]


@inner
def score_points(mixture: Mixture, first: int, pseudo_draws: float) -> None:
    """Fetch the symbols from ``first``, and find each point's score and shifts."""
    _fetch(mixture, first)
    y, sharpness = mixture.given[0], real(mixture.given[1])
    angles, choices = mixture.angles, mixture.choices
    usual = log(splat(pseudo_draws / angles))
    for p in range(1 << mixture.bits):
        point, highest, count = splat(mixture.points[p]), splat(NEVER), splat(pseudo_draws)
        for k in range(angles + mixture.draws):
            score = power(y - _centre(mixture, point, k)) * sharpness
            if k < angles:
                score += usual
            else:
                chosen = absolute(real(mixture.draw_rows[2 * (k - angles) + 1]) - p) < 0.5
                score = where(chosen, score, NEVER)
                count = count + where(chosen, 1, 0)
            choices[k], highest = score, maximum(score, highest)
        total, shift, energy = splat(0), splat(0j), splat(0)
        for k in range(angles + mixture.draws):
            weight = exp(choices[k] - highest)
            away = _centre(mixture, point, k) - point
            total, shift, energy = (
                total + weight,
                shift + away * weight,
                energy + power(away) * weight,
            )
        mixture.scores[p], share = highest + log(total / count), 1 / total
        mixture.shifts[2 * p] = shift * share
        mixture.shifts[2 * p + 1] = pair(energy * share - power(shift * share), 0)


@inner
def score_bits(mixture: Mixture) -> None:
    """Add up the points on each side of each bit."""
    for side in range(2 * mixture.bits):
        place = mixture.bits - 1 - side // 2
        highest = splat(NEVER)
        total = splat(0)
        for p in range(1 << mixture.bits):
            if p >> place & 1 == side & 1:
                highest = maximum(mixture.scores[p], highest)
        for p in range(1 << mixture.bits):
            if p >> place & 1 == side & 1:
                total += exp(mixture.scores[p] - highest)
        mixture.sides[side] = pair(highest, total)


@inlined
def _fetch(mixture: Mixture, first: int) -> None:
    count = mixture.symbols
    own = mixture.own_turns
    given = as_real(mixture.given)
    for part in range(2):
        get(mixture, after(given, part), mixture.mean, 2 * first + part, 2, first)
    get(mixture, after(given, 2), mixture.variance, first, 1, first)
    given[2] = -1 / given[2]
    for k in range(2 * mixture.angles * (own or first == 0)):
        start = 2 * (k // 2 * count + first) + k % 2 if own else k
        get(mixture, after(as_real(mixture.turn_rows), k), mixture.turns, start, 2 * own, first)
    for d in range(mixture.draws):
        rows = after(as_real(mixture.draw_rows), 4 * d)
        start = d * count + first
        for part in range(2):
            get(mixture, after(rows, part), mixture.drawn, 2 * start + part, 2, first)
        get(mixture, after(rows, 2), mixture.labels, start, 1, first)


@inlined
def _centre(mixture: Mixture, point: Lanes, k: int) -> Lanes:
    if k < mixture.angles:
        return point * mixture.turn_rows[k]
    return mixture.draw_rows[2 * (k - mixture.angles)]


@inlined
def _find_moments(mixture: Mixture) -> None:
    """Put the posterior's mean and variance in the place of the given ones."""
    highest, total, mean, variance = splat(NEVER), splat(0), splat(0j), splat(0)
    for p in range(1 << mixture.bits):
        highest = maximum(mixture.scores[p], highest)
    for p in range(1 << mixture.bits):
        weight = exp(mixture.scores[p] - highest)
        total, mean = total + weight, mean + (mixture.shifts[2 * p] + mixture.points[p]) * weight
    mean = mean * (1 / total)
    for p in range(1 << mixture.bits):
        away = power(mixture.shifts[2 * p] + mixture.points[p] - mean)
        variance += (away + real(mixture.shifts[2 * p + 1])) * exp(mixture.scores[p] - highest)
    mixture.given[0], mixture.given[1] = mean, pair(maximum(variance / total, 0), 0)
