"""Elementary functions on lanes, to float32 accuracy."""

import math

from .jit import inlined
from .lanes import Lanes, exponent, imag, maximum, minimum, pair, power_of_two, real, rint

_LN_2 = math.log(2)


@inlined
def power(z: Lanes) -> Lanes:
    return real(z) * real(z) + imag(z) * imag(z)


@inlined
def dot(a: Lanes, b: Lanes) -> Lanes:
    """Return ``Re(conj(a) b)``."""
    return real(a) * real(b) + imag(a) * imag(b)


@inlined
def clip(value: Lanes, bound: Lanes) -> Lanes:
    """Limit ``value`` to ``[-bound, bound]``, even if it is NaN."""
    return minimum(maximum(value, 0 - bound), bound)


@inlined
def wrap(angle: Lanes) -> Lanes:
    """Return the same angle within ``[-pi, pi]``."""
    return angle - rint(angle * (0.5 / math.pi)) * (2 * math.pi)


@inlined
def phasor(angle: Lanes) -> Lanes:
    """Return ``exp(j angle)`` for ``|angle| <= pi``, from the Taylor series of half the angle."""
    half = 0.5 * angle
    t = half * half
    odd = -1 / 6 + t * (1 / 120 + t * (-1 / 5040 + t * (1 / 362880 - t * (1 / 39916800))))
    tail = -1 / 720 + t * (1 / 40320 + t * (-1 / 3628800 + t * (1 / 479001600)))
    sine, cosine = half + half * t * odd, 1 + t * (-1 / 2 + t * (1 / 24 + t * tail))
    twice = sine + sine
    return pair(1 - twice * sine, twice * cosine)


@inlined
def exp(value: Lanes) -> Lanes:
    """Return ``exp(value)`` for values up to 80. The floor at -30 keeps products normal numbers."""
    value = maximum(value, -30)
    octaves = rint(value * (1 / _LN_2))
    r = value - octaves * _LN_2
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * power_of_two(octaves)


@inlined
def log(value: Lanes) -> Lanes:
    """Return the logarithm of a positive ``value``, from the series of the inverse tanh."""
    octaves = exponent(value * math.sqrt(2))
    mantissa = value * power_of_two(0 - octaves)
    r = (mantissa - 1) / (mantissa + 1)
    t = r * r
    return octaves * _LN_2 + r * (2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7))))
