"""One pass of a mixed-radix FFT down the rows, written out as LLVM instructions for each radix."""

import cmath
import math
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from . import lanes
from .radices import RADICES


@dataclass
class _Value:
    """Complex lanes, whose arithmetic emits instructions."""

    builder: Any
    parts: list[Any]

    def __add__(self, other: "_Value") -> "_Value":
        return _Value(self.builder, lanes.emit_add(self.builder, self.parts, other.parts))

    def __sub__(self, other: "_Value") -> "_Value":
        return _Value(self.builder, lanes.emit_subtract(self.builder, self.parts, other.parts))

    def __mul__(self, factor: complex | list[Any]) -> "_Value":
        if isinstance(factor, list):
            return _Value(self.builder, lanes.emit_multiply(self.builder, self.parts, factor))
        (re, im), negated = self.parts, self.builder.fneg
        if abs(factor - 1) < 1e-9:
            return self
        if abs(abs(factor.imag) - 1) < 1e-9:
            return _Value(self.builder, [negated(im), re] if factor.imag > 0 else [im, negated(re)])
        numbers = [factor.real, factor.imag] if isinstance(factor, complex) else [factor]
        return self * [re.type([number] * re.type.count) for number in numbers]


def _dft(x: list[_Value], sign: int) -> list[_Value]:
    """Return the DFT with the exponent's ``sign``: by halves, or by symmetry for an odd length."""
    size, half = len(x), len(x) // 2
    if size % 2 == 0:
        even, odd = _dft(x[0::2], sign), _dft(x[1::2], sign)
        odd = [value * cmath.exp(sign * 2j * math.pi * k / size) for k, value in enumerate(odd)]
        pairs = list(zip(even, odd, strict=True))
        return [a + b for a, b in pairs] + [a - b for a, b in pairs]
    sums = [x[j] + x[-j] for j in range(1, half + 1)]
    differences = [x[j] - x[-j] for j in range(1, half + 1)]
    result = [sum(sums, x[0])] * size
    for k in range(1, half + 1):
        angles = [2 * math.pi * j * k / size for j in range(1, half + 1)]
        cosines = sum((s * math.cos(a) for s, a in zip(sums, angles, strict=True)), x[0])
        first, *others = (d * math.sin(a) for d, a in zip(differences, angles, strict=True))
        sines = sum(others, first) * (sign * 1j)
        result[k], result[-k] = cosines + sines, cosines - sines
    return result


def _butterfly(builder: Any, places: list[list[Any]], twiddles: list[list[Any]], sign: int) -> None:
    """Transform some rows in place. Twiddles follow the forward DFT, and precede the inverse."""

    def turned(x: list[_Value]) -> list[_Value]:
        return [x[0], *(v * w for v, w in zip(x[1:], twiddles, strict=True))] if twiddles else x

    x = [_Value(builder, [builder.load(part) for part in place]) for place in places]
    results = turned(_dft(x, -1)) if sign < 0 else _dft(turned(x), 1)
    for place, value in zip(places, results, strict=True):
        for part, cell in zip(value.parts, place, strict=True):
            builder.store(part, cell)


def _sweep(context: Any, builder: Any, values: Any, radix: int, last: bool, sign: int) -> None:
    """Emit the loops of a pass. Its butterflies take rows ``gap`` apart, 1 in the last pass.

    Without AVX-512 each takes half the lanes at a time, since all would not fit the registers.
    """
    slices = 1 if "+avx512f" in context.codegen().magic_tuple()[2] else 2
    vector = ir.VectorType(ir.FloatType(), lanes.WIDTH // slices)
    z, rows, _, gap, table = values
    word = rows.type
    gap = word(1) if last else gap

    def twiddle(k: Any, j: int) -> list[Any]:
        place = builder.add(builder.mul(k, word(radix - 1)), word(j))
        number = builder.load(builder.gep(table, [place]))
        picks = ir.VectorType(ir.IntType(32), vector.count)(None)
        whole = lanes.parts_of(context, builder, types.complex64, number)
        re, im = (builder.shuffle_vector(part, part, picks) for part in whole)
        return [re, im if sign < 0 else builder.fneg(im)]

    span = builder.mul(gap, word(radix))
    with (
        cgutils.for_range_slice(builder, word(0), rows, span) as (start, _),
        cgutils.for_range(builder, gap) as loop,
        cgutils.for_range(builder, word(slices)) as half,
    ):
        row = builder.gep(z, [builder.add(start, loop.index)])
        first = builder.gep(builder.bitcast(row, vector.as_pointer()), [half.index])
        reals = [builder.gep(first, [builder.mul(gap, word(2 * slices * j))]) for j in range(radix)]
        places = [[real, builder.gep(real, [word(slices)])] for real in reals]
        twiddles = [] if last else [twiddle(loop.index, j) for j in range(radix - 1)]
        _butterfly(builder, places, twiddles, sign)


def _one_pass(sign: int) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        radix, gap = values[2:4]
        for known in RADICES:
            with (
                builder.if_then(builder.icmp_signed("==", radix, radix.type(known))),
                builder.if_else(builder.icmp_signed("==", gap, gap.type(1))) as branches,
            ):
                for last, branch in zip((True, False), branches, strict=True):
                    with branch:
                        _sweep(context, builder, values, known, last, sign)
        return context.get_dummy_value()

    def typer(typing: Any, z: Any, rows: Any, radix: Any, gap: Any, twiddles: Any) -> Any:
        return types.none(z, *[types.int64] * 3, twiddles), lower

    return lanes.intrinsic(typer)


forward_pass, inverse_pass = _one_pass(-1), _one_pass(1)
