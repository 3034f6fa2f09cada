"""SIMD values for Numba, so that a kernel on sixteen numbers at once reads as if it had one.

Real and complex lanes take the usual arithmetic, with each other and with numbers. Comparisons
give masks for :func:`where`. Each operation is one LLVM vector instruction, which LLVM splits to
fit the processor; nothing depends on its loop vectoriser.

Double lanes hold eight numbers in as many bytes. They take the arithmetic alone, and do not mix
with single ones.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH, DOUBLE_WIDTH = 16, 8

# For annotations: the types below exist only inside compiled code.
Lanes: TypeAlias = Any
Rows: TypeAlias = Any
# Its stubs would have callers pass the typing context.
intrinsic: Any = extending.intrinsic

_INDEX = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), DOUBLE_WIDTH)
INTEGERS = ir.VectorType(_INDEX, WIDTH)


class Vector(types.Type):
    def __init__(self, name: str, layout: ir.Type, element: "Vector | None" = None) -> None:
        super().__init__(f"torch_afdm.{name}")
        self.layout, self.element = layout, element


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.layout)


_REAL = Vector("real", FLOATS)
_COMPLEX = Vector("complex", ir.LiteralStructType([FLOATS, FLOATS]))
_DOUBLE = Vector("double", _DOUBLES)
_DOUBLE_COMPLEX = Vector("double_complex", ir.LiteralStructType([_DOUBLES, _DOUBLES]))
_MASK = Vector("mask", ir.VectorType(ir.IntType(1), WIDTH))
REAL_ROWS = Vector("real_rows", FLOATS.as_pointer(), _REAL)
COMPLEX_ROWS = Vector("complex_rows", _COMPLEX.layout.as_pointer(), _COMPLEX)
DOUBLE_ROWS = Vector("double_rows", _DOUBLE_COMPLEX.layout.as_pointer(), _DOUBLE_COMPLEX)


def _is_double(kind: Any) -> bool:
    return kind in (_DOUBLE, _DOUBLE_COMPLEX)


def _is_complex(kind: Any) -> bool:
    return kind in (_COMPLEX, _DOUBLE_COMPLEX) or isinstance(kind, types.Complex)


def _real_like(*kinds: Any) -> Vector:
    return _DOUBLE if any(map(_is_double, kinds)) else _REAL


def _complex_like(*kinds: Any) -> Vector:
    return _DOUBLE_COMPLEX if any(map(_is_double, kinds)) else _COMPLEX


def parts_of(context: Any, builder: Any, kind: Any, value: Any, double: bool = False) -> list[Any]:
    """Return lanes or a number as LLVM vectors: one if real, two if complex."""
    if _is_complex(kind):
        part = _REAL if isinstance(kind, Vector) else kind.underlying_float
        halves = (builder.extract_value(value, i) for i in (0, 1))
        return [parts_of(context, builder, part, half, double)[0] for half in halves]
    if isinstance(kind, Vector):
        return [value]
    layout, precision = (_DOUBLES, types.float64) if double else (FLOATS, types.float32)
    number = context.cast(builder, value, kind, precision)
    first = builder.insert_element(layout(None), number, _INDEX(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(_INDEX, layout.count)(None))]


def joined(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _operation(emit: Callable[..., Any]) -> Any:
    """Return Numba's lowering of ``emit``, which takes a builder and each argument's parts."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        double = _is_double(signature.return_type)
        parts = (parts_of(context, builder, *pair, double) for pair in pairs)
        return joined(builder, emit(builder, *parts))

    return lower


def widest(*kinds: Any) -> Vector:
    """Return the lanes that hold all of these lanes and numbers."""
    return _complex_like(*kinds) if any(map(_is_complex, kinds)) else _real_like(*kinds)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


# Operators


def _binary(operators: list[Any], emit: Callable[..., Any], result: Vector | None = None) -> None:
    def typer(a: Any, b: Any) -> Vector | None:
        vectors = [kind for kind in (a, b) if isinstance(kind, Vector)]
        if vectors and not any(vector.element for vector in vectors):
            return result or widest(a, b)
        return None

    for op in operators:
        type_callable(op)(lambda context: typer)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(op, *pair)(_operation(emit))


def _add(builder: Any, a: Any, b: Any) -> Any:
    """Add, fused with the product that made either side.

    Left to LLVM, the fusing differs between fresh code and cached code. The solver would amplify
    that, and a first run would not repeat.
    """
    for product, other in ((b, a), (a, b)):
        if getattr(product, "opname", None) == "fmul":
            return _call(builder, "fmuladd", *product.operands, other)
    return builder.fadd(a, b)


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    if getattr(b, "opname", None) == "fmul":
        return _add(builder, a, builder.fmul(builder.fneg(b.operands[0]), b.operands[1]))
    return _add(builder, a, builder.fneg(b))


def _partwise(combine: Callable[..., Any]) -> Callable[..., Any]:
    return lambda builder, a, b: [combine(builder, *pair) for pair in zip(a, b, strict=True)]


emit_add, emit_subtract = _partwise(_add), _partwise(_subtract)


def emit_multiply(builder: Any, a: Any, b: Any) -> Any:
    products = [builder.fmul(p, q) for p in a for q in b]
    if len(products) < 4:
        return products
    return [_subtract(builder, products[0], products[3]), _add(builder, products[1], products[2])]


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: [builder.fcmp_ordered(symbol, a[0], b[0])]


_binary([operator.add, operator.iadd], emit_add)
_binary([operator.sub, operator.isub], emit_subtract)
_binary([operator.mul, operator.imul], emit_multiply)
_binary([operator.truediv], _partwise(ir.IRBuilder.fdiv))
_binary([operator.lt], _comparison("<"), _MASK)
_binary([operator.le], _comparison("<="), _MASK)
_binary([operator.gt], _comparison(">"), _MASK)
_binary([operator.ge], _comparison(">="), _MASK)
_binary([operator.and_, operator.iand], lambda builder, a, b: [builder.and_(*a, *b)], _MASK)
_binary([operator.or_, operator.ior], lambda builder, a, b: [builder.or_(*a, *b)], _MASK)


# Functions


def _unary(emit: Callable[..., Any], result: Callable[[Any], Any] = _real_like) -> Any:
    return intrinsic(lambda typing, a: (result(a)(a), _operation(emit)))


def _power_of_two(builder: Any, k: Any) -> Any:
    exponent = builder.add(builder.fptosi(k[0], INTEGERS), INTEGERS([127] * WIDTH))
    return [builder.bitcast(builder.shl(exponent, INTEGERS([23] * WIDTH)), FLOATS)]


def _exponent(builder: Any, a: Any) -> Any:
    field = builder.lshr(builder.bitcast(a[0], INTEGERS), INTEGERS([23] * WIDTH))
    return [builder.sitofp(builder.sub(field, INTEGERS([127] * WIDTH)), FLOATS)]


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(WIDTH)
    return [builder.icmp_unsigned("!=", builder.bitcast(mask[0], bits), bits(0))]


real = _unary(lambda builder, z: z[:1])
imag = _unary(lambda builder, z: z[1:])
conj = _unary(lambda builder, z: [z[0], builder.fneg(z[1])], _complex_like)
absolute = _unary(lambda builder, a: [_call(builder, "fabs", *a)])
sqrt = _unary(lambda builder, a: [_call(builder, "sqrt", *a)])
rint = _unary(lambda builder, a: [_call(builder, "rint", *a)])
power_of_two = _unary(_power_of_two)
exponent = _unary(_exponent)  # floor(log2(a)), for positive a
negate = _unary(lambda builder, mask: [builder.not_(*mask)], lambda _: _MASK)
any_lane = _unary(_any, lambda _: types.boolean)


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """Return a real or complex number in every lane."""
    return widest(number)(number), _operation(lambda builder, parts: parts)


@intrinsic
def double(typing: Any, number: Any) -> Any:
    """Return a real or complex number in every one of double lanes."""
    return widest(number, _DOUBLE)(number), _operation(lambda builder, parts: parts)


def _swap(distance: int) -> Any:
    partners = INTEGERS([lane ^ distance for lane in range(WIDTH)])
    lower = _operation(lambda builder, z: [builder.shuffle_vector(p, p, partners) for p in z])
    return intrinsic(lambda typing, z: (z(z), lower))


# Each exchanges the lanes that lie so far apart.
swap_1, swap_2, swap_4, swap_8 = map(_swap, (1, 2, 4, 8))


@intrinsic
def pair(typing: Any, re: Any, im: Any) -> Any:
    """Return ``re + j im``."""
    return _complex_like(re, im)(re, im), _operation(lambda builder, re, im: re + im)


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """Return real ``a`` in the lanes of ``mask``, and ``b`` in the others."""
    return _REAL(mask, a, b), _operation(lambda builder, m, a, b: [builder.select(*m, *a, *b)])


def _extremum(symbol: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return [builder.select(builder.fcmp_ordered(symbol, *a, *b), *a, *b)]

    return intrinsic(lambda typing, a, b: (_real_like(a, b)(a, b), _operation(emit)))


# Where the first argument is NaN, both give the second.
maximum, minimum = _extremum(">"), _extremum("<")
