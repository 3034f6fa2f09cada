"""Structs for Numba: a named tuple of sizes and addresses, which a kernel reads in place.

One address then stands for all that a kernel needs, which keeps calls cheap, from Python and
between kernels that were compiled apart.
"""

from typing import Annotated, Any, get_type_hints

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from .lanes import COMPLEX_ROWS, DOUBLE_ROWS, REAL_ROWS, intrinsic

# The kinds of fields. To Python each is an integer.
Int = Annotated[int, types.int64]
RealRows = Annotated[Any, REAL_ROWS]
ComplexRows = Annotated[Any, COMPLEX_ROWS]
DoubleRows = Annotated[Any, DOUBLE_ROWS]  # complex
Ints = Annotated[Any, types.CPointer(types.int64)]
Floats = Annotated[Any, types.CPointer(types.float32)]
Complexes = Annotated[Any, types.CPointer(types.complex64)]
Doubles = Annotated[Any, types.CPointer(types.float64)]
DoubleComplexes = Annotated[Any, types.CPointer(types.complex128)]

_WORD = ir.IntType(64)


class _Struct(types.Type):
    def __init__(self, fields: Any) -> None:
        super().__init__(f"torch_afdm.{fields.__name__}")
        hints = get_type_hints(fields, include_extras=True)
        self.kinds = {name: hint.__metadata__[0] for name, hint in hints.items()}


@register_model(_Struct)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, struct: _Struct) -> None:
        super().__init__(manager, struct, _WORD.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Struct

    def generic_resolve(self, struct: _Struct, name: str) -> Any:  # type: ignore[override]
        return struct.kinds.get(name)


@lower_getattr_generic(_Struct)
def _field(context: Any, builder: Any, struct: _Struct, start: Any, name: str) -> Any:
    word = builder.load(builder.gep(start, [_WORD(list(struct.kinds).index(name))]))
    # No kernel writes to a struct, so LLVM may keep a field in a register.
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    wanted = context.get_value_type(struct.kinds[name])
    return word if wanted == _WORD else builder.inttoptr(word, wanted)


def pointer_to(kind: Any) -> Any:
    """Return the function with which a kernel takes an address for a struct or a field's kind."""
    target = kind.__metadata__[0] if hasattr(kind, "__metadata__") else _Struct(kind)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(target))

    return intrinsic(lambda typing, address: (target(types.int64), lower))


floats_at, real_rows_at, complex_rows_at = map(pointer_to, (Floats, RealRows, ComplexRows))


@intrinsic
def address_of(typing: Any, pointer: Any) -> Any:
    """Return a struct, rows or a table as an integer."""
    return types.int64(pointer), lambda _, builder, __, values: builder.ptrtoint(values[0], _WORD)


@intrinsic
def call(typing: Any, function: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the function at an address from ``jit.linked``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        form = ir.FunctionType(ir.VoidType(), [_WORD] * 3)
        builder.call(builder.inttoptr(values[0], form.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.none(*[types.int64] * 4), lower
