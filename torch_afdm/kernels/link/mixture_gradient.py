"""The backward pass of a mixture's LLRs."""

from ..elementary import exp, power
from ..jit import entry
from ..lanes import WIDTH, conj, imag, maximum, real, splat
from ..rows import after, as_real, floats
from ..structs import complex_rows_at, floats_at
from .mixture import NEVER, get, mixture_at, put, score_bits, score_points


@entry
def pull_back(address: int, incoming: int, result: int, rows: int) -> bool:
    """Turn a gradient for the LLRs ``[symbols, bits]`` into those for a mixture without draws.

    The result ``[2 (2 + angles), symbols]`` has two parts each for the mean, the variance and the
    turns. The complex rows are as many, then one for each bit, and then one for each point, to
    whose lanes its gradient is added.
    """
    mixture = mixture_at(address)
    slopes = complex_rows_at(rows)
    count, bits, angles, choices = mixture.symbols, mixture.bits, mixture.angles, mixture.choices
    by_bit = as_real(after(slopes, 2 + angles))
    by_point = after(slopes, 2 + angles + bits)
    for first in range(0, count, WIDTH):
        score_points(mixture, first, 1.0)
        score_bits(mixture)
        y, sharpness = mixture.given[0], real(mixture.given[1])
        for bit in range(bits):
            get(mixture, after(by_bit, bit), floats_at(incoming), first * bits + bit, bits, first)
            for lane in range(count - first, WIDTH):
                floats(by_bit)[bit * WIDTH + lane] = 0
        for k in range(2 + angles):
            slopes[k] = splat(0j)
        for p in range(1 << bits):
            point = splat(mixture.points[p])
            score = mixture.scores[p]
            slope = splat(0)
            for bit in range(bits):
                side = p >> (bits - 1 - bit) & 1
                own = mixture.sides[2 * bit + side]
                slope += by_bit[bit] * (2 * side - 1) * exp(score - real(own)) / imag(own)
            # The score is no use as a norm: at a high SNR, rounding takes all but its largest part.
            highest, total = splat(NEVER), splat(0)
            for k in range(angles):
                choices[k] = power(y - point * mixture.turn_rows[k]) * sharpness
                highest = maximum(choices[k], highest)
            for k in range(angles):
                total += exp(choices[k] - highest)
            slope *= sharpness / total
            for k in range(angles):
                turn = mixture.turn_rows[k]
                error, share = y - point * turn, slope * exp(choices[k] - highest)
                pull = error * (2 * share)
                slopes[0], by_point[p] = slopes[0] + pull, by_point[p] - pull * conj(turn)
                as_real(slopes)[2] += share * choices[k]
                slopes[2 + k] = slopes[2 + k] - pull * conj(point)
        for k in range(2 * (2 + angles)):
            put(mixture, after(as_real(slopes), k), floats_at(result), k * count + first, 1, first)
    return True
